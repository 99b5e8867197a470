package commands

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const namesSchema = "# yaml-language-server: $schema=./servers.schema.json\n"

func TestInitNamesASchemaBesideTheConfig(t *testing.T) {
	t.Parallel()
	s := newSite(t, "not a config")
	schema := s.run("schema") + "\n"
	gwtest.Must(t, os.Mkdir(filepath.Join(s.dir, "etc"), 0o700))
	s.run("init --config etc/staging.yaml", "Wrote etc/staging.yaml", "etc/servers.schema.json")
	if !strings.HasPrefix(s.read("etc/staging.yaml"), namesSchema) || s.read("etc/servers.schema.json") != schema {
		t.Errorf("the config does not name the schema, or that is not beside it:\n%.200s", s.read("etc/staging.yaml"))
	}
	s.run("check --config etc/staging.yaml", "1 server, 0 warnings")

	older := strings.Replace(schema, "pin_tools", "older", 1)
	s.write("etc/servers.schema.json", older)
	if s.fail("init --config etc/staging.yaml", "already exists"); s.read("etc/servers.schema.json") != older {
		t.Error("an init that failed wrote the schema")
	}
	if s.run("init --config etc/second.yaml"); s.read("etc/servers.schema.json") != schema {
		t.Error("an older schema was kept")
	}
}

func TestInitLeavesAnotherFileOfTheSchemasNameAlone(t *testing.T) {
	t.Parallel()
	const theirs = `{"title": "our servers"}`
	s := newSite(t, demo)
	s.write("servers.schema.json", theirs)
	s.run("init --config a.yaml", "Wrote a.yaml", "names no schema", "is not a file that mcpgw wrote")
	if s.read("servers.schema.json") != theirs {
		t.Error("the file was overwritten")
	}
	wantNone(t, "the config", s.read("a.yaml"), "$schema")

	link := filepath.Join(s.dir, "servers.schema.json")
	gwtest.Must(t, os.Remove(link))
	gwtest.Must(t, os.Symlink("elsewhere", link))
	s.run("init --config b.yaml", "names no schema")
	if _, err := os.Stat(link); err == nil {
		t.Error("the schema was written through a link")
	}
}

func TestSchemaIsTheSameWithAnyMemory(t *testing.T) {
	t.Parallel()
	if newSite(t, demo, "GOMEMLIMIT=256MiB").run("schema") != newSite(t, demo, "GOMEMLIMIT=8GiB").run("schema") {
		t.Error("the schema depends on the memory")
	}
}
