package clients_test

import (
	"encoding/base64"
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// python returns an interpreter that has PyJWT. Debian's package is for the system's, which may not be the first on PATH.
func python(t *testing.T) string {
	for _, candidate := range []string{"/usr/bin/python3", "python3"} {
		if path, err := exec.LookPath(candidate); err == nil && gwtest.Command(t, path, "-c", "import jwt, cryptography").Run() == nil {
			return path
		}
	}
	gwtest.Missing(t, "PyJWT")
	return ""
}

func TestOtherLibrariesVerifyTheIdentityJWT(t *testing.T) {
	t.Parallel()
	up := gwtest.NewUpstream(t, nil)
	g := gwtest.Start(t, demoConfig+fmt.Sprintf("  up: {url: %q, user_identity_forwarding: {method: jwt_header}}\n", up.URL))
	g.Call("up", anaKey, "echo").Want(200)
	token, keys := up.Last().Header.Get("X-User-JWT"), g.URL+"/.well-known/jwks.json"
	parts := strings.Split(token, ".")
	payload, err := base64.RawURLEncoding.DecodeString(parts[1])
	gwtest.Must(t, err)
	parts[1] = base64.RawURLEncoding.EncodeToString([]byte(strings.ReplaceAll(string(payload), "ana", "bob")))

	for name, verify := range map[string]func(*testing.T, string) *exec.Cmd{
		"jose": func(t *testing.T, token string) *exec.Cmd { return script(t, "verify-identity.ts", keys, token) },
		"PyJWT": func(t *testing.T, token string) *exec.Cmd {
			cmd := gwtest.Command(t, python(t), "testdata/verify_identity.py", keys, token)
			cmd.Env = append(cmd.Env, "no_proxy=*")
			return cmd
		},
	} {
		t.Run(name, func(t *testing.T) {
			claims := run(t, verify(t, token))
			for claim, want := range map[string]string{"sub": "ana", "email": "ana@example.com", "workspace_id": "default", "mcp_server": "up"} {
				if got := gwtest.Field(claims, claim); got != want {
					t.Errorf("%s is %q, want %q", claim, got, want)
				}
			}
			if output, err := verify(t, strings.Join(parts, ".")).CombinedOutput(); err == nil || !strings.Contains(string(output), "ignature verification failed") {
				t.Errorf("a changed token gave %v: %s", err, output)
			}
		})
	}
}
