package admin

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/accounts"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/internal/textfile"
)

// AdminKeyFile is the name, in data_dir, of the key that the first start makes.
const AdminKeyFile = "admin.key"

const adminName = "admin"

// FirstStart makes the admin key if no gateway has served from this store and the file declares no keys.
// It returns the key, which it also saves in data_dir, or "" if it made none.
func (s *Service) FirstStart(ctx context.Context, log *slog.Logger) (key string, err error) {
	unlock, err := s.Auth.DB.Lock(ctx, "first start")
	if err != nil {
		return "", err
	}
	defer unlock()
	meta := store.NewTable[bool](s.Auth.DB, store.Meta)
	if done, err := meta.Get(ctx, "started"); done != nil || err != nil {
		return "", err
	}
	if len(s.Config.APIKeys) == 0 {
		if key, err = s.createAdmin(ctx, log); err != nil {
			return "", fmt.Errorf("making the first admin key: %w", err)
		}
	}
	return key, meta.Put(ctx, "started", new(true))
}

// createAdmin saves the key before it stores it, so that a crash in between cannot leave a key that nobody has.
func (s *Service) createAdmin(ctx context.Context, log *slog.Logger) (string, error) {
	directory, cfg := s.Auth.Accounts, s.Config
	if existing, err := directory.Key(ctx, adminName); existing != nil || err != nil {
		return "", err
	}
	u, err := directory.User(ctx, adminName)
	if u == nil && err == nil {
		u = &accounts.User{Name: adminName, User: config.User{Role: config.RoleAdmin, Workspace: cfg.FirstWorkspace()}}
		err = directory.CreateUser(ctx, u, s.Clear)
	}
	if err != nil {
		return "", err
	}
	k, err := directory.NewKey(config.APIKey{Name: adminName, Role: config.RoleAdmin}, u)
	if err != nil {
		return "", err
	}
	key := accounts.NewSecret()
	if err = os.MkdirAll(cfg.DataDir, 0o700); err == nil {
		err = secret.WriteFile(filepath.Join(cfg.DataDir, AdminKeyFile), []byte(key+"\n"))
	}
	if err != nil && !s.Auth.DB.Shared() {
		return "", err
	} else if err != nil { // a replica may have no disk of its own
		log.Warn("the admin key could not be saved; copy it from the output, or make another with mcpgw keys create", "error", err)
	}
	if err := directory.CreateKey(ctx, k, key); err != nil {
		return "", err
	}
	s.Trail.Record(audit.Event{Type: "key_created", Actor: "first start", Target: adminName})
	return key, nil
}

// HasAdminKeyFile reports whether data_dir holds a key that works.
func (s *Service) HasAdminKeyFile(ctx context.Context) bool {
	key, err := textfile.Read(filepath.Join(s.Config.DataDir, AdminKeyFile))
	if err == nil {
		_, err = s.Auth.ByKey(ctx, strings.TrimSpace(string(key)))
	}
	return err == nil
}
