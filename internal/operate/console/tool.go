package console

import (
	"slices"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/pages"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

var toolPage = page("tool")

type toolData struct {
	entry
	offer
	Form    *toolForm
	Schema  string
	Once    string   // by which the form is told from a repeat of it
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
	data := toolData{entry: e, offer: offerOf(lists[0][i]), Form: formOf(schema), Schema: indented(schema), Once: secret.Random()}
	if v.Title = name; v.form == nil {
		return render(v, toolPage, data, nil)
	}
	arguments, err := data.Form.read(v.form)
	if err == nil {
		err = c.once(v)
	}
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

// once keeps a double click or a reload from making a call again.
func (c *Console) once(v *visit) error {
	sent := store.Quota{What: "forms", Limit: 1, Window: 8 * time.Hour}
	err := sent.Take(v.r.Context(), c.Admin.Auth.DB, secret.Hash(v.session.Caller.PersonID+v.form.Get("once")))
	if refusal.Is(err, refusal.RateLimit) {
		return refusal.Newf(refusal.Conflict, "This form was sent before, and that call may have run. To make another, send it again from here")
	}
	return err
}
