package gateway

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/accounts"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/internal/textfile"
)

// AdminKeyFile is the name, in data_dir, of the key that the first start makes.
const AdminKeyFile = "admin.key"

const adminName = "admin"

// OpenStore opens the store that the config names, with the master secret.
func OpenStore(ctx context.Context, cfg *config.Config, log *slog.Logger) (*store.DB, error) {
	var backend store.Backend
	var err error
	if cfg.Redis != nil {
		backend, err = store.OpenRedis(ctx, cfg.Redis)
	} else {
		backend, err = store.OpenBolt(cfg.DataDir, log)
	}
	if err != nil {
		return nil, err
	}
	var db *store.DB
	master, err := masterSecret(ctx, cfg, backend)
	if err == nil {
		db, err = store.Open(ctx, backend, keyring(cfg, master))
	}
	if err != nil {
		return nil, errors.Join(err, backend.Close())
	}
	return db, nil
}

func keyring(cfg *config.Config, master string) *secret.Keyring {
	return secret.NewKeyring(master, cfg.Env.PreviousSecretKey)
}

func existingMaster(cfg *config.Config) (string, error) {
	if cfg.Env.SecretKey != "" {
		return cfg.Env.SecretKey, nil
	}
	return secret.ReadMaster(cfg.DataDir)
}

// masterSecret makes a secret only for a store that is new, since no other would open with it.
func masterSecret(ctx context.Context, cfg *config.Config, backend store.Backend) (string, error) {
	master, err := existingMaster(cfg)
	if !errors.Is(err, os.ErrNotExist) {
		return master, err
	}
	path := filepath.Join(cfg.DataDir, secret.MasterFile)
	if isNew, err := store.IsNew(ctx, backend); err != nil {
		return "", err
	} else if !isNew {
		return "", fmt.Errorf("the store in %s has data, but there is no master secret; set MCPGW_SECRET_KEY, or put %s back", cfg.DataDir, path)
	}
	master = secret.Random()
	return master, secret.WriteFile(path, []byte(master+"\n"))
}

// FirstStart makes the admin key if no gateway has served from this store and the file declares no keys.
// It returns the key, which it also saves in data_dir, or "" if it made none.
func (g *Gateway) FirstStart(ctx context.Context) (key string, err error) {
	unlock, err := g.db.Lock(ctx, "first start")
	if err != nil {
		return "", err
	}
	defer unlock()
	meta := store.NewTable[bool](g.db, store.Meta)
	if done, err := meta.Get(ctx, "started"); done != nil || err != nil {
		return "", err
	}
	if snap := g.snapshot.Load(); len(snap.cfg.APIKeys) == 0 {
		if key, err = g.createAdmin(ctx, snap); err != nil {
			return "", fmt.Errorf("making the first admin key: %w", err)
		}
	}
	return key, meta.Put(ctx, "started", new(true))
}

// createAdmin saves the key before it stores it, so that a crash in between cannot leave a key that nobody has.
func (g *Gateway) createAdmin(ctx context.Context, snap *snapshot) (string, error) {
	directory, cfg := snap.auth.Accounts, snap.cfg
	if existing, err := directory.Key(ctx, adminName); existing != nil || err != nil {
		return "", err
	}
	err := directory.CreateUser(ctx, adminName, &config.User{Role: config.RoleAdmin, Workspace: cfg.FirstWorkspace()})
	if err != nil && !refusal.Is(err, refusal.Conflict) {
		return "", err
	}
	key := accounts.NewSecret()
	if err = os.MkdirAll(cfg.DataDir, 0o700); err == nil {
		err = secret.WriteFile(filepath.Join(cfg.DataDir, AdminKeyFile), []byte(key+"\n"))
	}
	if err != nil && !g.db.Shared() {
		return "", err
	} else if err != nil { // a replica may have no disk of its own
		g.log.Warn("the admin key could not be saved; copy it from the output, or make another with mcpgw keys create", "error", err)
	}
	if _, err := directory.CreateKey(ctx, config.APIKey{Name: adminName, User: adminName, Role: config.RoleAdmin}, key); err != nil {
		return "", err
	}
	g.audit.Record(audit.Event{Type: "key_created", Actor: "first start", Target: adminName})
	return key, nil
}

// HasAdminKeyFile reports whether data_dir holds a key that works.
func (g *Gateway) HasAdminKeyFile(ctx context.Context) bool {
	snap := g.snapshot.Load()
	key, err := textfile.Read(filepath.Join(snap.cfg.DataDir, AdminKeyFile))
	if err == nil {
		_, err = snap.auth.ByKey(ctx, strings.TrimSpace(string(key)))
	}
	return err == nil
}
