package commands

import (
	"regexp"
	"strings"
	"testing"
)

func TestManWritesAPageForEveryCommand(t *testing.T) {
	t.Parallel()
	s := newSite(t, "not a config", "SOURCE_DATE_EPOCH=86400")
	s.run("man share/man1")
	pages := 0
	var visit func(path string)
	visit = func(path string) {
		pages++
		name := strings.ReplaceAll("mcpgw"+path, " ", "-")
		page := strings.ReplaceAll(s.read("share/man1/"+name+".1"), `\-`, "-")
		if want := `.TH "` + strings.ToUpper(name) + `" 1 1970-01-02 `; !strings.HasPrefix(page, want) {
			t.Errorf("%s starts with %.60q, want %q", name, page, want)
		}
		help := s.run(path + " --help")
		for _, flag := range regexp.MustCompile(`(?m)^ +(?:-\w, )?(--[\w-]+)`).FindAllStringSubmatch(help, -1) {
			if !strings.Contains(page, `\fB`+flag[1]+`\fR`) {
				t.Errorf("%s lacks %s", name, flag[1])
			}
		}
		for _, sub := range regexp.MustCompile(`(?m)^  ([a-z-]+) +[A-Z]`).FindAllStringSubmatch(help, -1) {
			if sub[1] != "help" && sub[1] != "mcpgw" {
				visit(path + " " + sub[1])
			}
		}
	}
	if visit(""); pages < 40 {
		t.Errorf("only %d commands were found", pages)
	}
	for _, want := range []string{".SH ENVIRONMENT", "MCPGW_SECRET_KEY", ".SH FILES", "servers.yaml"} {
		if !strings.Contains(s.read("share/man1/mcpgw.1"), want) {
			t.Errorf("mcpgw.1 lacks %s", want)
		}
	}
}

func TestManRefusesWhatItCannotDo(t *testing.T) {
	t.Parallel()
	s := newSite(t, demo)
	s.fail("man", "Usage: mcpgw man DIR")
	s.fail("man servers.yaml", "servers.yaml", "not a directory")
	s.env = []string{"SOURCE_DATE_EPOCH=yesterday"}
	s.fail("man pages", "SOURCE_DATE_EPOCH must be a number of seconds")
}
