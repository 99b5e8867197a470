package catalog

import (
	"fmt"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

func TestItemIsMendedOrLeftOutAndNeverSpoilsItsList(t *testing.T) {
	const fine = `{"name":"a", "inputSchema":{"type":"object"},"outputSchema":{"type":"object","properties":{"p":{"pattern":"^(?!x)\\u00e9"}}},"future":1.50}`
	const dated = `{"uri":"a","name":"b","annotations":{"priority":0.5,"lastModified":"2025-01-12T15:00:58.1+02:00"}}`
	const plain = `{"inputSchema":{"type":"object"},"name":"a"}`
	for _, row := range [][3]string{
		{rpc.ToolsList, fine, fine},
		{rpc.ToolsList, `{"name":"a"}`, plain},
		{rpc.ToolsList, `{"name":"a","inputSchema":{},"description":null,"icons":[{}],"_meta":[]}`, plain},
		{rpc.ToolsList, `{"name":"a","inputSchema":{"type":"object","required":null,"properties":[]}}`, plain},
		{rpc.ToolsList, `{"name":"a","outputSchema":{"type":"array"}}`, plain},
		{rpc.ToolsList, `{"name":"a","outputSchema":{"type":"object","properties":{"p":{"$ref":"#/absent"}}}}`, plain},
		{rpc.ToolsList, `{"name":"a","outputSchema":{"type":"object","$ref":"file:///schema.json"}}`, plain},
		{rpc.ToolsList, `{"name":"a","outputSchema":{"type":"object","properties":{"p":{"pattern":"("}}}}`, plain},
		{rpc.ToolsList, `{"name":"a","inputSchema":{"type":"object","properties":{"p":true}},"annotations":{"readOnlyHint":"yes"}}`,
			`{"annotations":{},"inputSchema":{"properties":{"p":{}},"type":"object"},"name":"a"}`},
		{rpc.ToolsList, `{"name":"a","inputSchema":{"type":"string"}}`, ""},
		{rpc.ToolsList, `{"name":"a","inputSchema":"none"}`, ""},
		{rpc.PromptsList, `{"name":"a","arguments":[{"name":"b","required":null}]}`, `{"arguments":[{"name":"b"}],"name":"a"}`},
		{rpc.ResourcesList, `{"uri":"a","name":"b","size":"big"}`, `{"name":"b","uri":"a"}`},
		{rpc.ResourcesList, `{"uri":"a"}`, ""},
		{rpc.ResourcesList, `{"uri":"a","name":"b","annotations":{"priority":5,"lastModified":"2025-01-12T15:00:58"}}`, `{"annotations":{},"name":"b","uri":"a"}`},
		{rpc.ResourcesList, dated, dated},
	} {
		if got := newList(row[0], []byte("["+row[1]+"]"), false).Find("a"); string(got.Shown) != row[2] || string(got.Definition) != row[1] {
			t.Errorf("%s is shown as %s, want %s", row[1], got.Shown, row[2])
		}
	}
}

func TestOutputSchemaIsKeptOnlyIfJavaScriptCompilesIt(t *testing.T) {
	pattern := func(p string) string { return `{"pattern":` + string(rpc.Quote(p)) + `}` }
	for schema, want := range map[string]bool{
		pattern(`^[\w.-]+@[^\s\]]{1,64}\.(?:com|\p{Lu}+?)$`): true, pattern(`^(?<y>\d{4})-(?!00)[a-z-_\-]\/\u00e9`): true,
		pattern(`^[\w-.]+$`): false, pattern(`\_`): false, pattern(`\-`): false, pattern(`(?P<n>a)`): false, pattern(`(?i)a`): false,
		pattern(`a{`): false, pattern(`[[:alpha:]]`): false, pattern(`a**`): false, pattern(`\Aa\z`): false, pattern(`[z-a]`): false,
		`{"properties":{"id":{"type":"string","nullable":true,"default":{"id":1}}}}`: true,
		strings.Repeat(`{"items":`, 100) + "{}" + strings.Repeat("}", 100):           false,
		`{"items":{"id":"x"}}`: false, `{"anyOf":[{"nullable":true}]}`: false, `{"patternProperties":{"\\_":{}}}`: false,
	} {
		if got := compiles([]byte(schema)); got != want {
			t.Errorf("%s: got %v", schema, got)
		}
	}
}

func FuzzShownItemIsJSONUnderItsNewKey(f *testing.F) {
	f.Add([]byte(`[{"name":"b","name":"\u0061","title":1,"inputSchema":{"properties":{"p":true}}},{"name":"a"},null]`))
	f.Add([]byte("[ {\"name\" : \"\xff\", \"icons\":[{\"src\":\"x\",\"theme\":2}]} ]"))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, item := range newList(rpc.ToolsList, data, false).Items {
			if item.Shown == nil {
				continue
			}
			shown := item.AppendAs(nil, "new")
			if again, changed := Mend(rpc.ToolsList, shown, false); rpc.ParseObject(shown).String("name") != "new" || changed {
				t.Errorf("%s is shown as %s, and then as %s", item.Definition, shown, again)
			}
		}
	})
}

func TestEqualListsAreHeldOnce(t *testing.T) {
	c := &Catalog{lists: map[string]*List{}}
	entries, src := make([]entry, 10), &Source{Request: &bridge.Request{}}
	for i := range entries {
		list, err := c.parse(t.Context(), src, rpc.PromptsList, fmt.Appendf(nil, `[{"name":"p%d"}]`, i%2), 0)
		if err != nil {
			t.Fatal(err)
		}
		c.set(&entries[i], list)
	}
	if len(c.lists) != 2 || entries[0].list != entries[8].list || c.held != 2*entries[0].list.size {
		t.Errorf("%d lists hold %d bytes", len(c.lists), c.held)
	}
	for i := range entries {
		c.set(&entries[i], nil)
	}
	if len(c.lists) != 0 || c.held != 0 {
		t.Errorf("%d lists and %d bytes are left", len(c.lists), c.held)
	}
}

func TestASchemaWithManyLongPathsIsNotCompiled(t *testing.T) {
	schema := func(name int) []byte {
		return fmt.Appendf(nil, `{"type":"object","properties":{%q:{"allOf":[%s{}]}}}`, strings.Repeat("p", name), strings.Repeat("{},", 1000))
	}
	if !compiles(schema(10)) || compiles(schema(10_000)) {
		t.Error("the bound is not on the paths")
	}
}
