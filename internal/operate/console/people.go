package console

import (
	"net/url"

	"github.com/mcpgw/mcpgw/internal/access/switches"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/operate/admin"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

const peoplePath = home + "/people"

var peoplePage, personPage = page("people"), page("person")

type peopleData struct {
	*admin.Page[*admin.Person]
	Search string
}

func (c *Console) people(v *visit) error {
	search := v.r.URL.Query().Get("q")
	people, err := c.Admin.People(v.r.Context(), v.reach, search, v.paging)
	return render(v, peoplePage, peopleData{people, search}, err)
}

type personData struct {
	*admin.Holdings
	Local, Self bool
}

func (c *Console) person(v *visit) error {
	h, err := c.Admin.Holdings(v.r.Context(), v.reach, v.r.PathValue("id"))
	if refusal.Is(err, refusal.NotFound) && v.Notice != "" { // the last that was kept of them has just gone
		return c.people(v)
	} else if err != nil {
		return err
	}
	v.Title = h.Name
	return render(v, personPage, personData{h, h.Issuer == caller.LocalUsers, h.ID() == v.session.Caller.PersonID}, nil)
}

func (c *Console) actOnPerson(v *visit, form url.Values) error {
	ctx, name := v.r.Context(), form.Get("name")
	switch form.Get("action") {
	case "cut-off":
		return v.done(c.Admin.CutOff(ctx, v.reach, v.r.PathValue("id")))
	case "let-in":
		_, err := c.Admin.Lift(ctx, v.reach, &admin.SwitchChange{Scope: switches.User, Name: name})
		return v.done(&admin.Done{Message: "This person can sign in again."}, err)
	case "revoke-app":
		return v.done(c.Admin.RevokeGrant(ctx, v.reach, name))
	case "revoke":
		return v.done(c.Admin.RevokeKey(ctx, v.reach, name))
	case "disconnect":
		return v.done(c.Admin.Disconnect(ctx, v.reach, name))
	}
	return unknownAction()
}
