package admin

import (
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// Need is what an operation asks of its caller: a permission of its role or, within its own workspace, a scope.
type Need struct {
	Permission caller.Permission
	Scope      string // empty: no scope will do
	// Whole marks an operation that concerns the whole gateway, and so is not for a caller who is confined to a part of it.
	Whole bool
}

// The needs that the console shares with the API.
var (
	NeedAdmin      = Need{Permission: caller.Administer}
	NeedWholeAdmin = Need{Permission: caller.Administer, Whole: true}
	NeedHealth     = Need{Permission: caller.ViewRisk, Scope: "analytics.view"}
	NeedOverview   = Need{Permission: caller.ViewRisk, Whole: true}
	NeedSwitch     = Need{Permission: caller.KillSwitch}
	NeedLogs       = Need{Permission: caller.ViewAudit, Scope: "logs.list"}
	NeedExport     = Need{Permission: caller.ViewAudit, Scope: "logs.export"}
)

// Reach is how much of the gateway a caller may touch in one operation. At most one of its limits is set.
type Reach struct {
	caller       *caller.Caller
	cfg          *config.Config
	organisation string
	workspace    string
	self         bool
}

// Reach checks that the caller meets a need.
func (s *Service) Reach(c *caller.Caller, need Need) (*Reach, error) {
	r := &Reach{caller: c, cfg: s.Config}
	switch {
	case c.Resource != "": // an upstream may hold such a token
		return nil, refusal.Newf(refusal.MissingRole, "This token is for MCP routes alone; administer with an API key")
	case c.Can(need.Permission):
		// One organisation's identity provider does not rule over the others.
		if c.Way == config.AcceptJWT && len(s.Config.Organisations) > 1 {
			r.organisation = c.Organisation
		}
	case need.Scope != "" && caller.Grants(c.Scopes, need.Scope):
		r.workspace = c.Workspace
	case need.Scope != "":
		return nil, refusal.Newf(refusal.MissingRole, "This needs a role with the permission %s, or the scope %s", need.Permission, need.Scope)
	default:
		return nil, refusal.Newf(refusal.MissingRole, "This needs a role with the permission %s", need.Permission)
	}
	if need.Whole && !r.whole() {
		return nil, confined()
	}
	return r, nil
}

// Own returns the reach of a user over what is the user's own.
func (s *Service) Own(c *caller.Caller) *Reach { return &Reach{caller: c, cfg: s.Config, self: true} }

func confined() error {
	return refusal.Newf(refusal.MissingRole, "This concerns more of the gateway than the caller administers")
}

func (r *Reach) whole() bool { return r.organisation == "" && r.workspace == "" && !r.self }

// covers reports whether the reach includes what belongs to a workspace.
func (r *Reach) covers(workspace string) bool {
	if w := r.cfg.Workspaces[workspace]; r.organisation != "" {
		return w != nil && w.Organisation == r.organisation
	}
	return r.whole() || !r.self && workspace == r.workspace
}

// owns is covers for something that also belongs to a person.
func (r *Reach) owns(workspace string, p caller.Person) bool {
	return r.covers(workspace) || r.self && p == r.caller.Person
}

// serves reports whether the reach includes a workspace that the server is open to.
func (r *Reach) serves(s *config.Server) bool {
	for name := range r.cfg.Workspaces {
		if r.covers(name) && s.Serves(name) {
			return true
		}
	}
	return r.whole()
}

// mayGrant refuses to give out a credential with a role that the caller lacks, or free of the caller's own restrictions.
func (r *Reach) mayGrant(role string) error {
	c, k := r.caller, r.caller.Key
	switch {
	case !caller.Covers(c.Role, role) || !r.whole() && role != config.RoleAgent:
		return refusal.Newf(refusal.MissingRole, "The caller cannot give out the role %s", role)
	case !c.Can(caller.Administer) && !c.HasScope(config.ScopeInvoke):
		return refusal.Newf(refusal.MissingScope, "The caller lacks the scope %s, and so cannot give it out", config.ScopeInvoke)
	case c.Servers != nil || len(c.RateLimits)+len(c.UsageLimits) > 0 || c.Defaults.ConfigID != "" || len(c.Defaults.Metadata) > 0,
		k != nil && k.Tools != nil:
		return refusal.Newf(refusal.MissingRole, "A credential with servers, tools, limits or other restrictions of its own cannot make one that lacks them")
	}
	return nil
}
