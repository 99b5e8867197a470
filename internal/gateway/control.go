package gateway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/operate/admin"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
)

// The routes that only the operator has.
const (
	BackupPath  = "/control/backup"
	RestorePath = "/control/restore"
)

// maxSocketPath is the shortest limit of any system on the path of a socket.
const maxSocketPath = 100

// operator is whoever can open data_dir, and so could read the store anyway.
func operator(cfg *config.Config) *caller.Caller {
	person := caller.Person{Issuer: caller.Operator, Subject: "mcpgw:operator"}
	c := &caller.Caller{
		Person: person, PersonID: person.ID(), Name: "operator", Way: "local", Role: config.RoleAdmin,
		Scopes: []string{config.ScopeInvoke}, Claims: claims.Set{}, Workspace: cfg.FirstWorkspace(),
	}
	c.Organisation = cfg.Workspaces[c.Workspace].Organisation
	for name, value := range map[string]string{"sub": person.Subject, "workspace_id": c.Workspace, "organisation_id": c.Organisation} {
		c.Claims.Put(name, value)
	}
	return c
}

// Control returns the admin API with every right and no credential. It is for the commands, in process or on the control socket.
func (g *Gateway) Control() http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		snap := g.snapshot.Load()
		x := newExchange(w, r, "local")
		defer g.finish(x)
		x.visit.Caller = operator(snap.cfg)
		switch r.Method + " " + r.URL.Path {
		case "GET " + BackupPath:
			g.serveBackup(x, r)
		case "POST " + RestorePath:
			httpapi.Handler(g.serveRestore).ServeHTTP(x, r)
		default:
			snap.serveOwnRoute(x, r)
		}
	})
}

func (g *Gateway) serveBackup(w http.ResponseWriter, r *http.Request) {
	g.audit.Record(audit.Event{Type: "backup_made", Actor: "operator"})
	_ = g.audit.Flush(r.Context()) // a full disk is a good reason for a backup
	if err := g.db.Backup(r.Context(), w); err != nil {
		refusal.Record(w, refusal.Store(err)) // the backup lacks its last line, which the command checks for
	}
}

func (g *Gateway) serveRestore(w http.ResponseWriter, r *http.Request) error {
	archive, err := store.ReadBackup(r.Body, g.db.Keyring)
	if err == nil {
		err = g.db.Restore(r.Context(), archive, r.URL.Query().Has("replace"))
	}
	if err != nil {
		return refusal.New(refusal.BadRequest, err.Error(), nil)
	}
	g.audit.Record(audit.Event{Type: "backup_restored", Actor: "operator", Detail: "made " + archive.Created.String()})
	if err := errors.Join(g.switches.Reload(r.Context()), g.signer.Reload(r.Context())); err != nil {
		return err
	}
	httpapi.WriteJSON(w, http.StatusOK, admin.Done{Message: fmt.Sprintf("Restored %d records from the backup of %s.", archive.Records(), archive.Created.Format("2006-01-02 15:04 MST"))})
	return nil
}

// CheckBackup reads a backup with the master secret that the config leads to, and changes nothing.
// Doing this first keeps a restore into a new data_dir from making a master secret that could never open the backup.
func CheckBackup(cfg *config.Config, backup io.Reader) error {
	master, err := existingMaster(cfg)
	if errors.Is(err, os.ErrNotExist) {
		return fmt.Errorf("restoring needs the master secret under which the backup was made; set MCPGW_SECRET_KEY, or copy secret.key into %s", cfg.DataDir)
	} else if err != nil {
		return err
	}
	_, err = store.ReadBackup(backup, keyring(cfg, master))
	return err
}

// controlSocket is in a directory of its own, so that it is private from the moment it exists.
func controlSocket(dataDir string) string { return filepath.Join(dataDir, "control", "socket") }

// DialControl connects to the gateway that runs with this data_dir.
func DialControl(ctx context.Context, dataDir string) (net.Conn, error) {
	path := controlSocket(dataDir)
	if target, err := os.Readlink(path); err == nil {
		path = target
	}
	return (&net.Dialer{}).DialContext(ctx, "unix", path)
}

// listenControl returns no listener if another replica with the same data_dir has the socket.
func listenControl(ctx context.Context, dataDir string) (ln net.Listener, cleanUp func(), err error) {
	if conn, err := DialControl(ctx, dataDir); err == nil {
		return nil, nil, conn.Close()
	}
	path := controlSocket(dataDir)
	dir := filepath.Dir(path)
	if err := errors.Join(os.RemoveAll(dir), os.MkdirAll(dir, 0o700)); err != nil {
		return nil, nil, err
	}
	socketDir := dir
	if len(path) > maxSocketPath {
		if socketDir, err = os.MkdirTemp("", "mcpgw-"); err == nil {
			err = os.Symlink(filepath.Join(socketDir, "socket"), path)
		}
	}
	cleanUp = func() { _ = errors.Join(os.RemoveAll(socketDir), os.RemoveAll(dir)) }
	if err == nil {
		ln, err = (&net.ListenConfig{}).Listen(ctx, "unix", filepath.Join(socketDir, "socket"))
	}
	if err != nil {
		cleanUp()
		return nil, nil, err
	}
	_ = os.Chmod(path, 0o600) // where a socket takes no mode, its directory still keeps it private
	return ln, cleanUp, nil
}
