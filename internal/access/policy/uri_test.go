package policy

import (
	"math/rand/v2"
	"net/url"
	"path"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/internal/config"
)

func TestAURIIsJudgedInEveryWayThatAServerMayReadIt(t *testing.T) {
	allow := Items{Resources: &config.ToolPolicy{Allow: []string{"report://public/*", "file:///srv/*.md", "db://x?table=open", "note:public/*"}}}
	deny := Items{Resources: &config.ToolPolicy{Deny: []string{"report://pay/*", "file:///etc/passwd", "*.env", "https://hr.example/*"}}}
	for uri, want := range map[string][2]bool{
		"report://public/a": {true, true}, "REPORT://Public/a%20b?x=1#y": {true, true}, "report://public/a..b": {true, true}, "report://public/100%": {true, true},
		"report://public/{id}": {true, true}, "file:///srv/a/./b.md": {true, true}, "db://x?table=open": {true, true}, "note:public/a": {true, true},
		"report://public/../pay/a": {}, "report://public/%252e%252e/pay/a": {}, `report://public/..\pay/a`: {}, "report://public/.\t./pay/a": {}, "report://public/a%00": {},
		"report://pay/../public/a": {}, "report://PAY/a": {}, "report://u@pay:1/a": {}, "report://pay": {}, "report:pay/a": {}, "report://%70ay/a": {},
		"report://public/a?/../../pay/a": {}, "file:///srv/../etc/passwd": {}, "file:/etc//passwd": {}, "file://localhost/etc/passwd/": {}, "file:///etc/passwd#.md": {},
		"file:///srv/.env?.md": {}, "file:///srv/key#.md": {false, true}, "file://srv/a.md": {false, true}, "note:public/../a": {}, "": {},
		"report://public/.. #": {}, "report://./pay//../a": {}, "file://x/etc/passwd": {}, "file:///etc/./passwd": {}, "https://a%2fb@hr.example/a": {}, "https://ｈr.example/a": {},
		"https://hr。example/a": {}, "https:u@hr.example/a": {}, "https:///hr.example:443/a": {}, "https://other.example/é@": {false, true},
	} {
		if got := [2]bool{allow.Resource(uri) == nil, deny.Resource(uri) == nil}; got != want {
			t.Errorf("%q passes allow and deny: %v, want %v", uri, got, want)
		}
	}
}

// checkStaysInside compares the policy with two servers: one that parses a URL, and one that joins text to a folder.
func checkStaysInside(t *testing.T, tail string) {
	uri := "file:///srv/" + tail
	reached := []string{path.Clean("/srv/" + tail)}
	if u, err := url.Parse(uri); err == nil {
		reached = append(reached, path.Clean(u.Path), path.Clean(strings.ReplaceAll(u.Path, `\`, "/")))
	}
	allowed := Items{Resources: &config.ToolPolicy{Allow: []string{"file:///srv/*"}, Deny: []string{"file:///srv/pay/*"}}}.Resource(uri) == nil
	for _, file := range reached {
		if allowed && (!strings.HasPrefix(file+"/", "/srv/") || strings.HasPrefix(file, "/srv/pay/")) {
			t.Fatalf("%q is allowed, and reaches %s", uri, file)
		}
	}
}

func TestNoAllowedURILeavesItsFolder(t *testing.T) {
	random, parts := rand.New(rand.NewPCG(1, 5)), []string{"..", ".", "/", "/", "/", "%2e", "%2f", "%25", `\`, "?", "#", "pay", "a", "srv", "%3f"}
	for range 10_000 {
		var tail strings.Builder
		for range random.IntN(12) {
			tail.WriteString(parts[random.IntN(len(parts))])
		}
		checkStaysInside(t, tail.String())
	}
}

func FuzzURI(f *testing.F) {
	f.Add("a/%2e%2e/../pay/b?c#d")
	f.Fuzz(checkStaysInside)
}
