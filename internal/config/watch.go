package config

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"slices"
	"strings"
	"time"
)

const (
	pollEvery = 200 * time.Millisecond
	// retryEvery is for a config that fails because of a file which it names, and which is not watched yet.
	retryEvery = 5 * time.Second
)

// NewVariableAdvice explains a reload that fails for a variable which is set in the operator's shell.
const NewVariableAdvice = "A new environment variable takes a restart, and a ${file:path} does not."

// Watcher keeps a running gateway in step with its files.
type Watcher struct {
	Load  func() (*Config, error)
	Apply func(*Config) error
	// Count is told the outcome of each reload that is logged.
	Count func(error)
	Log   *slog.Logger
}

// Watch reloads whenever one of the config's files changes, and whenever now delivers, until ctx ends.
// It polls, which sees a file that is swapped by rename or through a symlink as well as one that is edited.
func (w *Watcher) Watch(ctx context.Context, first *Config, now <-chan os.Signal) {
	files := first.Files
	applied, failure, tried := stat(files), "", time.Now()
	// A change between the first load and the first look would otherwise go unnoticed.
	if slices.ContainsFunc(applied, func(info os.FileInfo) bool { return info != nil && info.ModTime().After(first.Loaded) }) {
		applied = nil
	}
	ticker := time.NewTicker(pollEvery)
	defer ticker.Stop()
	for seen := applied; ; {
		forced := false
		select {
		case <-ctx.Done():
			return
		case <-now:
			forced = true
		case <-ticker.C:
		}
		previous := seen
		seen = stat(files)
		// Half of a file can be valid and say less than the whole, so a file must be at rest before it is read.
		changed := !sameFiles(seen, applied) && sameFiles(seen, previous)
		if !forced && !changed && (failure == "" || time.Since(tried) < retryEvery) {
			continue
		}
		cfg, err := w.Load()
		if applied, tried = seen, time.Now(); err == nil {
			err = w.Apply(cfg)
		}
		if err == nil && !slices.Equal(files, cfg.Files) {
			files = cfg.Files
			applied = append(applied[:1:1], stat(files[1:])...)
		}
		if err == nil || forced || changed || err.Error() != failure {
			failure = w.report(cfg, err)
		}
	}
}

func (w *Watcher) report(cfg *Config, err error) (failure string) {
	w.Count(err)
	if problems, ok := errors.AsType[Problems](err); ok {
		for _, p := range slices.DeleteFunc(slices.Clone(problems), func(p Problem) bool { return p.Warning }) {
			w.Log.Error("the config was not reloaded, and the old one stays in force", "error", p.String())
		}
		if strings.Contains(err.Error(), "environment variable") {
			w.Log.Error(NewVariableAdvice)
		}
	} else if err != nil {
		w.Log.Error("the config was not reloaded, and the old one stays in force", "error", err)
	}
	if err != nil {
		return err.Error()
	}
	for _, warning := range cfg.Warnings {
		w.Log.Warn(warning.String())
	}
	w.Log.Info("the config was reloaded", "servers", len(cfg.Servers))
	return ""
}

func stat(paths []string) []os.FileInfo {
	infos := make([]os.FileInfo, len(paths))
	for i, path := range paths {
		infos[i], _ = os.Stat(path) // nil for a file that is missing
	}
	return infos
}

func sameFiles(a, b []os.FileInfo) bool {
	return slices.EqualFunc(a, b, func(a, b os.FileInfo) bool {
		if a == nil || b == nil {
			return a == b
		}
		return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime())
	})
}
