// Package control is the socket in data_dir through which the commands reach a running gateway, and the routes that only it has.
package control

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/operate/admin"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
)

// The routes that only the operator has.
const (
	BackupPath  = "/control/backup"
	RestorePath = "/control/restore"
	StorePath   = "/control/store"
)

// maxSocketPath is the shortest limit of any system on the path of a socket.
const maxSocketPath = 100

// Routes serves backups and restores.
type Routes struct {
	DB    *store.DB
	Trail *audit.Trail
	Store string // its name
	// Restored has the gateway read again what it holds in memory.
	Restored func(ctx context.Context) error
}

// Serve reports whether the request was for one of the routes.
func (c *Routes) Serve(w http.ResponseWriter, r *http.Request) bool {
	switch r.Method + " " + r.URL.Path {
	case "GET " + BackupPath:
		c.serveBackup(w, r)
	case "GET " + StorePath:
		httpapi.WriteJSON(w, http.StatusOK, c.Store)
	case "POST " + RestorePath:
		httpapi.Handler(c.serveRestore).ServeHTTP(w, r)
	default:
		return false
	}
	return true
}

func (c *Routes) serveBackup(w http.ResponseWriter, r *http.Request) {
	c.Trail.Record(audit.Event{Type: "backup_made", Actor: "operator"})
	_ = c.Trail.Flush(r.Context()) // a full disk is a good reason for a backup
	if err := c.DB.Backup(r.Context(), w); err != nil {
		refusal.Record(w, refusal.Store(err)) // the backup lacks its last line, which the command checks for
	}
}

func (c *Routes) serveRestore(w http.ResponseWriter, r *http.Request) error {
	archive, err := store.ReadBackup(r.Body, c.DB.Keyring)
	if err == nil {
		err = c.DB.Restore(r.Context(), archive, r.URL.Query().Has("replace"))
	}
	if err != nil {
		return refusal.New(refusal.BadRequest, err.Error(), nil)
	}
	c.Trail.Record(audit.Event{Type: "backup_restored", Actor: "operator", Detail: "made " + archive.Created.String()})
	if err := c.Restored(r.Context()); err != nil {
		return err
	}
	message := fmt.Sprintf("Restored %d records from the backup of %s.", archive.Records(), archive.Created.Format("2006-01-02 15:04 MST"))
	httpapi.WriteJSON(w, http.StatusOK, admin.Done{Message: message + " API keys, signing keys, users and sign-ins that were ended since then work again."})
	return nil
}

// controlSocket is in a directory of its own, so that it is private from the moment it exists.
func controlSocket(dataDir string) string { return filepath.Join(dataDir, "control", "socket") }

// Dial connects to the gateway that runs with this data_dir.
func Dial(ctx context.Context, dataDir string) (net.Conn, error) {
	path := controlSocket(dataDir)
	if target, err := os.Readlink(path); err == nil {
		path = target
	}
	return (&net.Dialer{}).DialContext(ctx, "unix", path)
}

// Listen returns no listener if another replica with the same data_dir has the socket.
func Listen(ctx context.Context, dataDir string) (ln net.Listener, cleanUp func(), err error) {
	if conn, err := Dial(ctx, dataDir); err == nil {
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
