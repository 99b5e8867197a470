package commands

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

var oldSecret, newSecret = strings.Repeat("o", 32), strings.Repeat("n", 32)

// populated returns a running gateway with one of each thing that is worth keeping, and a check that a gateway has them.
func populated(t *testing.T, env ...string) (s *site, intact func(*site)) {
	s = newSite(t, "workspaces: {default: {usage_limits: [{type: requests, credit_limit: 1000}]}}\n"+
		"servers: {hosted: {url: "+gwtest.NewHosted(t, true).URL+"/mcp, auth_type: oauth_auto}}", env...)
	s.serve()
	s.run("users create ana")
	key := s.run("keys create laptop --user ana")
	s.ConnectInConsole("hosted", key)
	s.run("kill-switch on tool wipe")
	refresh := s.Post("/auth/token", key, "").Want(200).Field("refresh_token")
	jwks := s.Get("/.well-known/jwks.json", "").Body
	return s, func(s *site) {
		t.Helper()
		wantNone(t, "the usage", s.run("usage", " of 1000"), " 0 of 1000")
		s.Call("hosted", key, "echo").Want(200, "called echo")
		s.Call("hosted", key, "wipe").Want(403)
		s.Get("/.well-known/jwks.json", "").Want(200, jwks)
		s.Post("/auth/refresh", "", `{"refresh_token":"`+refresh+`"}`).Want(200)
		s.run("audit --type key_created", "laptop")
	}
}

func TestBackupMovesAGatewayToAnotherMachine(t *testing.T) {
	t.Parallel()
	s, intact := populated(t)
	s.run("backup saved", "Wrote")
	s.fail("backup servers.yaml", "not a backup")
	s.stop()
	s.run("backup saved", "Wrote")
	saved, master := s.read("saved"), strings.TrimSpace(s.read(".mcpgw/secret.key"))
	wantNone(t, "the backup", saved, master, gwtest.HostedToken, "PRIVATE KEY")
	if info, err := os.Stat(filepath.Join(s.dir, "saved")); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the backup's mode: %v, %v", info, err)
	}

	other := newSite(t, "")
	other.write("servers.yaml", s.read("servers.yaml"))
	other.write("saved", saved)
	other.fail("restore saved", "needs the master secret")
	other.env = []string{"MCPGW_SECRET_KEY=" + newSecret}
	other.fail("restore saved", "another master secret")
	other.env = []string{"MCPGW_SECRET_KEY=" + master}
	lines := strings.SplitAfter(saved, "\n")
	for _, damaged := range []string{"", "servers: {}", saved[:len(saved)/2], strings.Join(lines[:len(lines)-2], ""), lines[0] + strings.Join(lines[2:], "")} {
		other.write("damaged", damaged)
		other.fail("restore damaged", "cut short or damaged")
	}
	if _, err := os.Stat(filepath.Join(other.dir, ".mcpgw")); err == nil {
		t.Error("a restore that was refused has made a store")
	}

	other.env = []string{"MCPGW_SECRET_KEY=" + newSecret, "MCPGW_SECRET_KEY_PREVIOUS=" + master}
	other.run("restore saved", "Restored")
	other.env = other.env[:1]
	other.serve()
	intact(other)
	wantNone(t, "the start", other.process.Output.String(), "Your admin key")
}

func TestBackupMovesAGatewayToRedis(t *testing.T) {
	t.Parallel()
	redis := gwtest.NewRedis(t)
	s, intact := populated(t, "MCPGW_SECRET_KEY="+oldSecret)
	s.run("backup saved")
	s.stop()
	gwtest.Must(t, os.RemoveAll(filepath.Join(s.dir, ".mcpgw")))
	s.env = append(s.env, "REDIS_URL="+redis.URL)
	s.run("restore saved", "Restored")
	s.run("backup again", "Wrote")
	s.run("restore again --replace", "Restored", "signing keys")
	s.serve()
	intact(s)

	s.env = s.env[:len(s.env)-1] // a shell that lacks the service's variable
	s.run("doctor hosted", "store")
	s.stop()
	s.fail("kill-switch on server demo", "last used Redis")
	if _, err := os.Stat(filepath.Join(s.dir, ".mcpgw", "mcpgw.db")); err == nil {
		t.Error("the command made an embedded store")
	}
}

func TestRestoreIntoARunningGateway(t *testing.T) {
	t.Parallel()
	s, intact := populated(t)
	kept := s.run("keys create kept")
	token := s.Post("/auth/token", kept, "").Want(200).Field("access_token")
	s.run("backup saved")

	later := s.run("keys create later --user ana")
	s.Call("hosted", later, "echo").Want(200)
	s.run("connections disconnect ana hosted")
	s.run("keys revoke laptop")
	s.run("kill-switch on user mallory")
	s.run("revoke < " + token)
	s.run("signing-key rotate --delay 0s")
	s.fail("restore saved", "--replace")
	s.run("restore saved --replace")

	intact(s)
	s.Call("hosted", later, "echo").Want(401)
	s.Post("/hosted/mcp", token, gwtest.ListBody).Want(401)
	s.run("kill-switch list", "mallory")
	s.run("audit", "backup_restored", "key_revoked")
}

func TestMasterSecretRotation(t *testing.T) {
	t.Parallel()
	s, intact := populated(t, "MCPGW_SECRET_KEY="+oldSecret)
	token := s.Post("/auth/token", strings.TrimSpace(s.read(".mcpgw/admin.key")), "").Want(200).Field("access_token")
	s.stop()
	s.env = []string{"MCPGW_SECRET_KEY=" + newSecret}
	s.fail("serve", "MCPGW_SECRET_KEY_PREVIOUS")

	s.env = append(s.env, "MCPGW_SECRET_KEY_PREVIOUS="+oldSecret)
	s.serve()
	s.Get("/admin/v1/keys", token).Want(200)
	s.stop()

	s.env = []string{"MCPGW_SECRET_KEY=" + oldSecret}
	s.fail("serve", "does not open this store")
	s.env = []string{"MCPGW_SECRET_KEY=" + newSecret}
	s.serve()
	intact(s)
	s.Get("/admin/v1/keys", token).Want(401)
}
