package docs

import (
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/config"
)

func TestEveryConfigKeyIsDocumented(t *testing.T) {
	var code strings.Builder
	for _, p := range pages(t) {
		code.WriteString(strings.Join(codeSpan.FindAllString(p.prose, -1), "\n"))
		for _, b := range p.blocks {
			code.WriteString(b.text)
		}
	}
	seen := map[reflect.Type]bool{}
	var visit func(reflect.Type)
	visit = func(kind reflect.Type) {
		for kind.Kind() == reflect.Pointer || kind.Kind() == reflect.Slice || kind.Kind() == reflect.Map {
			kind = kind.Elem()
		}
		if kind.Kind() != reflect.Struct || seen[kind] {
			return
		}
		seen[kind] = true
		for field := range kind.Fields() {
			key, _, _ := strings.Cut(field.Tag.Get("json"), ",")
			if !field.IsExported() || key == "-" || field.Tag.Get("config") == "-" {
				continue
			}
			if key != "" && !regexp.MustCompile(`\b`+key+`\b`).MatchString(code.String()) {
				t.Errorf("no page has the key %s of %s", key, kind.Name())
			}
			visit(field.Type)
		}
	}
	if visit(reflect.TypeFor[config.Config]()); len(seen) < 20 {
		t.Errorf("only %d blocks were found", len(seen))
	}
}

func TestEveryTestThatAPageNamesExists(t *testing.T) {
	var source strings.Builder
	gwtest.Must(t, filepath.WalkDir(gwtest.Root(t), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && entry.Name() == "node_modules" {
			return filepath.SkipDir
		} else if err != nil || !strings.HasSuffix(path, "_test.go") {
			return err
		}
		data, err := os.ReadFile(path)
		source.Write(data)
		return err
	}))
	checked := 0
	for _, p := range pages(t) {
		for _, name := range regexp.MustCompile("`((?:Test|Fuzz|Benchmark)[A-Z]\\w*)`").FindAllStringSubmatch(p.prose, -1) {
			if checked++; !strings.Contains(source.String(), "\nfunc "+name[1]+"(") {
				t.Errorf("%s: there is no %s", p.name, name[1])
			}
		}
	}
	if checked == 0 {
		t.Error("no name was found")
	}
}

func TestTheManualStaysShortAndItsIndexWhole(t *testing.T) {
	words, readme := 0, readPage(t, filepath.Join(gwtest.Root(t), "README.md"))
	for _, p := range pages(t) {
		text, err := os.ReadFile(p.path)
		gwtest.Must(t, err)
		if words += len(strings.Fields(string(text))); p.name != readme.name && !strings.Contains(readme.prose, "]("+filepath.ToSlash(p.name)+")") {
			t.Errorf("the README does not lead to %s", p.name)
		}
	}
	if t.Logf("%d words", words); words > 24_000 {
		t.Errorf("the manual has %d words; shorten it to 24,000", words)
	}
}
