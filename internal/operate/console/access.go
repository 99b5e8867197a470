package console

import (
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/operate/admin"
)

var accessPage = page("access")

type accessData struct {
	Local bool
	Keys  *admin.Page[*admin.Key]
	Apps  *admin.Page[admin.Grant]
}

func (c *Console) access(v *visit) error {
	keys, err := c.Admin.Keys(v.r.Context(), v.reach, admin.Paging{Limit: 1000})
	if err != nil {
		return err
	}
	apps, err := c.Admin.Grants(v.r.Context(), v.reach, "", v.paging)
	return render(v, accessPage, accessData{v.session.Caller.Person.Issuer == caller.LocalUsers, keys, apps}, err)
}

// actOnKeys serves both a user's own keys and an admin's list. The reach decides which fields count.
func (c *Console) actOnKeys(v *visit, form url.Values) (err error) {
	ctx, name := v.r.Context(), strings.TrimSpace(form.Get("name"))
	switch form.Get("action") {
	case "create":
		spec := &config.APIKey{Name: name, User: strings.TrimSpace(form.Get("user")), Workspace: form.Get("workspace"), Role: form.Get("role")}
		if days, _ := strconv.Atoi(form.Get("days")); days > 0 {
			spec.ExpiresAt = config.At(time.Now().AddDate(0, 0, min(days, 3650)))
		}
		v.NewKey, err = c.Admin.CreateKey(ctx, v.reach, spec)
		return err
	case "rotate":
		if v.r.URL.Path == home+"/keys" { // a user's other keys may have more rights than the one that signed in
			v.NewKey, err = c.Admin.RotateKey(ctx, v.reach, name)
			return err
		}
	case "revoke":
		return v.done(c.Admin.RevokeKey(ctx, v.reach, name))
	case "revoke-app":
		return v.done(c.Admin.RevokeGrant(ctx, c.Admin.Own(v.session.Caller), name))
	}
	return unknownAction()
}
