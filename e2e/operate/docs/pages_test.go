package docs

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

type page struct {
	path, name string
	prose      string // without the fenced blocks
	blocks     []block
}

type block struct {
	line           int
	language, text string
}

var codeSpan = regexp.MustCompile("`([^`]+)`")

func readPage(t *testing.T, path string) page {
	data, err := os.ReadFile(path)
	gwtest.Must(t, err)
	p := page{path: path, name: strings.TrimPrefix(path, gwtest.Root(t)+string(filepath.Separator))}
	var open *block
	indent := ""
	for i, line := range strings.Split(string(data), "\n") {
		before, language, fence := strings.Cut(line, "```")
		switch fence = fence && strings.TrimSpace(before) == ""; {
		case fence && open == nil:
			open, indent = &block{line: i + 1, language: strings.TrimSpace(language)}, before
		case fence:
			p.blocks, open = append(p.blocks, *open), nil
		case open != nil:
			open.text += strings.TrimPrefix(line, indent) + "\n"
		default:
			p.prose += line + "\n"
		}
	}
	if open != nil {
		t.Errorf("%s:%d: the block is not closed", p.name, open.line)
	}
	return p
}

func pages(t *testing.T) (all []page) {
	for _, pattern := range []string{"*.md", "docs/*.md"} {
		paths, err := filepath.Glob(filepath.Join(gwtest.Root(t), pattern))
		gwtest.Must(t, err)
		for _, path := range paths {
			all = append(all, readPage(t, path))
		}
	}
	return all
}
