package commands

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/config"
)

func TestADamagedStoreIsRefusedWithARemedyAndLeftAsItIs(t *testing.T) {
	t.Parallel()
	s := newSite(t, demo)
	s.run("keys create kept")
	s.run("kill-switch on all")
	s.run("backup saved")
	path := filepath.Join(s.dir, ".mcpgw", config.StoreFile)
	whole, err := os.ReadFile(path)
	gwtest.Must(t, err)
	page := os.Getpagesize()
	for name, damaged := range map[string][]byte{
		"empty": {}, "cut short": whole[:3*page], "text": []byte(strings.Repeat("not a store\n", 5000)),
		"renamed": bytes.ReplaceAll(whole, []byte("switches"), []byte("switcher")),
		"expired": bytes.ReplaceAll(whole, []byte("all/\x00\x00\x00\x00\x00\x00\x00\x00"), []byte("all/\x00\x00\x00\x00\x00\x00\x00\x01")),
		"zeroed":  append(bytes.Clone(whole[:2*page]), make([]byte, len(whole)-2*page)...),
	} {
		gwtest.Must(t, os.WriteFile(path, damaged, 0o600))
		for _, command := range []string{"serve", "keys list"} {
			wantNone(t, name, s.exec(1, command, "damaged", "mcpgw restore"), "goroutine")
		}
		if now, _ := os.ReadFile(path); !bytes.Equal(now, damaged) {
			t.Errorf("the file that is %s was changed", name)
		}
	}
	gwtest.Must(t, os.Rename(path, path+".damaged"))
	s.run("restore saved")
	s.run("keys list", "kept")
}

func TestRestoreWritesOnlyToTheStoreThatItWasTold(t *testing.T) {
	t.Parallel()
	s, redis := newSite(t, demo, "MCPGW_SECRET_KEY="+gwtest.MasterSecret), gwtest.NewRedis(t)
	s.serve()
	s.run("keys create earlier")
	s.run("backup saved")
	s.run("keys create later")
	embedded := s.env
	s.env = []string{embedded[0], "REDIS_URL=" + redis.URL}
	s.run("restore saved --replace")
	wantNone(t, "Redis", s.run("keys list", "earlier"), "later")
	s.env = embedded[:0]
	s.write("other.yaml", demo+"redis_url: "+redis.URL) // which does not load without a master secret
	s.fail("restore saved --replace --config other.yaml", "MCPGW_SECRET_KEY")
	s.fail("restore saved --replace --config missing.yaml", "missing.yaml")
	s.env = embedded
	s.run("keys list", "later")
}

func TestAFullDiskAtTheFirstStartLeavesNoStoreBehind(t *testing.T) {
	t.Parallel()
	for _, size := range []string{"0", "8192", "20480"} {
		s := newSite(t, demo)
		cmd := gwtest.Command(t, "prlimit", "--fsize="+size, gwtest.Binary(t), "keys", "create", "first")
		cmd.Dir, cmd.Env = s.dir, []string{}
		out, err := cmd.CombinedOutput()
		if left, _ := filepath.Glob(filepath.Join(s.dir, ".mcpgw", "*"+config.StoreFile+"*")); err == nil || len(left) > 0 {
			t.Errorf("with room for %s bytes: %v, %s, and %v is left", size, err, out, left)
		}
		s.run("keys create second")
	}
}

func TestTheFirstToFindTheStoreMissingSaysSo(t *testing.T) {
	t.Parallel()
	s := newSite(t, demo, "MCPGW_SECRET_KEY="+gwtest.MasterSecret)
	s.run("keys create first")
	gwtest.Must(t, os.Remove(filepath.Join(s.dir, ".mcpgw", config.StoreFile)))
	s.run("keys list", "a new store begins where there was one")
}
