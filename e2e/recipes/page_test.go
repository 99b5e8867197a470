package recipes

import (
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

var recipes = map[string]func(*testing.T, recipe){
	"Okta":               testOkta,
	"Auth0":              testAuth0,
	"Microsoft Entra ID": testEntraID,
	"Amazon Cognito":     testCognito,
	"Keycloak":           testKeycloak,
	"Linear and Notion":  testLinearAndNotion,
	"GitHub":             testGitHub,
	"Slack":              testSlack,
	"Google":             testGoogle,
	"Microsoft Entra":    testEntraServer,
	"Another gateway":    testAnotherGateway,
}

// recipe is the part of the page under one heading.
type recipe struct{ text, yaml string }

func TestRecipe(t *testing.T) {
	page, err := os.ReadFile(filepath.Join(gwtest.Root(t), "docs", "recipes.md"))
	gwtest.Must(t, err)
	unused := maps.Clone(recipes)
	for _, section := range strings.Split(string(page), "\n### ")[1:] {
		heading, text, _ := strings.Cut(section, "\n")
		delete(unused, heading)
		run(t, heading, func(t *testing.T) {
			blocks := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllStringSubmatch(text, -1)
			if recipes[heading] == nil || len(blocks) != 1 {
				t.Fatal("a recipe needs a test of its own, and exactly one yaml block")
			}
			recipes[heading](t, recipe{text, blocks[0][1]})
		})
	}
	if len(unused) > 0 {
		t.Errorf("the page has no recipe for %q", slices.Sorted(maps.Keys(unused)))
	}
}

func run(t *testing.T, name string, test func(*testing.T)) {
	t.Run(name, func(t *testing.T) {
		t.Parallel()
		test(t)
	})
}

// quoted returns the setting that starts with key, from a code span in the recipe's prose.
func (r recipe) quoted(t *testing.T, key string) string {
	t.Helper()
	found := regexp.MustCompile("`(" + key + ": [^`]+)`").FindStringSubmatch(r.text)
	if found == nil {
		t.Fatalf("the recipe does not say how to set %s", key)
	}
	return found[1]
}

// without returns the config with the first setting of this key taken out.
func (r recipe) without(t *testing.T, key string) string {
	t.Helper()
	at := regexp.MustCompile(`\b` + key + `: (\{[^}\n]*\}|[^,}\n]|\$\{\w+\})*,?`)
	at.Longest()
	span := at.FindStringIndex(r.yaml)
	if span == nil {
		t.Fatalf("the recipe does not set %s", key)
	}
	return r.yaml[:span[0]] + r.yaml[span[1]:]
}
