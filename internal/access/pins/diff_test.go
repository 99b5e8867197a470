package pins

import (
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

func version(definition string) *Version {
	return versionOf(catalog.NewItem(rpc.ToolsList, []byte(definition)))
}

func TestDigestIgnoresOnlyWhatNoClientActsOn(t *testing.T) {
	first := version(`{"name":"a","inputSchema":{"type":"object","title":"é"}}`)
	for definition, same := range map[string]bool{
		`{ "inputSchema": {"title":"\u00e9", "type":"object"}, "name":"a" }`:      true,
		`{"name":"a","inputSchema":{"type":"object","title":"é"},"execution":{}}`: true,
		`{"name":"a","inputSchema":{"type":"object","title":"e"}}`:                false,
		`{"name":"a","inputSchema":{"type":"object","title":"é"},"_meta":{}}`:     false,
		`{"name":"b","name":"a","inputSchema":{"type":"object","title":"é"}}`:     false,
	} {
		if got := version(definition).Digest == first.Digest; got != same {
			t.Errorf("whether %s is the same: %v", definition, got)
		}
	}
}

func TestDiffShowsEachChangedLineAndHidesNothing(t *testing.T) {
	for _, row := range []struct {
		name              string
		approved, pending *Version
		want              string
	}{
		{"changed", version(`{"name":"a","description":"x"}`), version(`{"description":"y","name":"a"}`), `  {|-   "description": "x",|+   "description": "y",|    "name": "a"|  }`},
		{"added", nil, version(`{"name":"a"}`), `+ {|+   "name": "a"|+ }`},
		{"invisible", nil, version(`"a\u202e\u001b\udb40\udc41\ufe0f\u3164\u034f\n"`), `+ "a\u{202e}\u001b\u{e0041}\u{fe0f}\u{3164}\u{34f}\n"`},
		{"too large", nil, version(`"` + strings.Repeat("a", maxDefinition) + `"`), "+ (a definition that is too large"},
	} {
		if got := strings.Join(Diff(row.approved, row.pending), "|"); !strings.HasPrefix(got, row.want) {
			t.Errorf("%s: got %s, want %s", row.name, got, row.want)
		}
	}
}
