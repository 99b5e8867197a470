package console

import (
	"slices"

	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/pages"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

var toolPage = page("tool")

type toolData struct {
	entry
	offer
	Form    *toolForm
	Schema  string
	Outcome *outcome // nil until it is called
}

// tool shows a form for a tool, and makes the call if that form is posted.
func (c *Console) tool(v *visit) error {
	e, err := c.named(v)
	if err != nil {
		return err
	}
	lists, err := c.lists(v, e, rpc.ToolsList)
	if err != nil {
		return err
	}
	name := v.r.URL.Query().Get("name")
	i := slices.IndexFunc(lists[0], func(tool *catalog.Item) bool { return tool.Key == name && tool.Shown != nil })
	if i < 0 {
		return refusal.Newf(refusal.NotFound, "The server has no tool %q that you may use", pages.Label(name))
	}
	schema := rpc.ParseObject(lists[0][i].Shown)["inputSchema"]
	data := toolData{entry: e, offer: offerOf(lists[0][i]), Form: formOf(schema), Schema: indented(schema)}
	if v.Title = name; v.form == nil {
		return render(v, toolPage, data, nil)
	}
	arguments, err := data.Form.read(v.form)
	var reply *Reply
	if err == nil {
		reply, err = c.Client.Call(v.r.Context(), v.session.Caller, e.Server, name, arguments)
	}
	if err != nil {
		v.refuse(err)
	} else {
		data.Outcome = reply.outcome()
	}
	return render(v, toolPage, data, nil)
}
