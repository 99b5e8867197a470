package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/secret"
)

// usedFile is an empty file that shows that data_dir has had a store.
const usedFile = "store.made"

// OpenConfigured opens the store that the config names, with the master secret.
func OpenConfigured(ctx context.Context, cfg *config.Config, log *slog.Logger) (*DB, error) {
	var backend Backend
	var err error
	if cfg.Redis != nil {
		backend, err = OpenRedis(ctx, cfg.Redis)
	} else {
		backend, err = OpenBolt(cfg.DataDir, log)
	}
	if err != nil {
		return nil, err
	}
	var db *DB
	master, err := masterSecret(ctx, cfg, backend, log)
	if err == nil {
		db, err = Open(ctx, backend, keyring(cfg, master))
	}
	if b, embedded := backend.(*Bolt); embedded && err == nil {
		if err = b.checkGuards(db); err != nil {
			err = fmt.Errorf("%s: %w (%w)", filepath.Join(cfg.DataDir, config.StoreFile), ErrDamaged, err)
		}
	} else if embedded && errors.Is(err, ErrWrongSecret) {
		err = fmt.Errorf("%w. If the secret is right, the file is damaged; move it aside and restore a backup", err)
	} else if err == nil {
		db.witness.path, db.witness.store = filepath.Join(cfg.DataDir, witnessFile), cfg.StoreName()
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
func masterSecret(ctx context.Context, cfg *config.Config, backend Backend, log *slog.Logger) (string, error) {
	isNew, err := IsNew(ctx, backend)
	if err != nil {
		return "", err
	}
	path := filepath.Join(cfg.DataDir, secret.MasterFile)
	used := filepath.Join(cfg.DataDir, usedFile)
	_, usedErr := os.Stat(used)
	master, err := existingMaster(cfg)
	switch {
	case isNew && cfg.Redis != nil:
		log.Warn("Redis is empty, so a new store begins; if gateways have used it before, restore a backup")
	case isNew && (usedErr == nil || err == nil && cfg.Env.SecretKey == ""):
		log.Error("a new store begins where there was one; if that was lost, so were its revocations and kill switches, so restore a backup", "data_dir", cfg.DataDir)
	}
	if cfg.Redis == nil && usedErr != nil {
		_ = os.WriteFile(used, nil, 0o600) // without it, only secret.key shows that there was a store
	}
	if !errors.Is(err, os.ErrNotExist) {
		return master, err
	} else if !isNew {
		return "", fmt.Errorf("the store in %s has data, but there is no master secret; set MCPGW_SECRET_KEY, or put %s back", cfg.DataDir, path)
	}
	master = secret.Random()
	return master, secret.WriteFile(path, []byte(master+"\n"))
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
	_, err = ReadBackup(backup, keyring(cfg, master))
	return err
}
