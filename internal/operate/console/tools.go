package console

import (
	"net/url"

	"github.com/mcpgw/mcpgw/internal/operate/admin"
)

var toolsPage = page("tools")

func (c *Console) tools(v *visit) error {
	pending, err := c.Admin.Tools(v.r.Context(), v.reach, "", true, v.paging)
	return render(v, toolsPage, pending, err)
}

func (c *Console) actOnTools(v *visit, form url.Values) error {
	if form.Get("action") != "approve" || form.Get("digest") == "" {
		return unknownAction()
	}
	return v.done(c.Admin.ApproveTool(v.r.Context(), v.reach, &admin.Approval{Server: form.Get("server"), Name: form.Get("name"), Digest: form.Get("digest")}))
}
