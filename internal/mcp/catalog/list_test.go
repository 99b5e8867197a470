package catalog

import (
	"fmt"
	"testing"

	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

func TestItemIsMendedOrLeftOutAndNeverSpoilsItsList(t *testing.T) {
	const fine = `{"name":"a", "inputSchema":{"type":"object"},"outputSchema":{"type":"object","properties":{"p":{"pattern":"^(?!x)\\u00e9"}}},"future":1.50}`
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
	} {
		if got := newList(row[0], []byte("["+row[1]+"]"), false).Find("a"); string(got.Shown) != row[2] || string(got.Definition) != row[1] {
			t.Errorf("%s is shown as %s, want %s", row[1], got.Shown, row[2])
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
			if again, changed := mend(rpc.ToolsList, shown, false); rpc.ParseObject(shown).String("name") != "new" || changed {
				t.Errorf("%s is shown as %s, and then as %s", item.Definition, shown, again)
			}
		}
	})
}

func TestEqualListsAreHeldOnce(t *testing.T) {
	c := &Catalog{lists: map[string]*List{}}
	entries, src := make([]entry, 10), &Source{Request: &bridge.Request{}}
	for i := range entries {
		c.set(&entries[i], c.parse(src, rpc.PromptsList, fmt.Appendf(nil, `[{"name":"p%d"}]`, i%2), 0))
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
