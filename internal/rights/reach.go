package rights

import (
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// Need is what an administrative operation asks of its caller: a permission of its role or, within its own workspace, a scope.
type Need struct {
	Permission Permission
	Scope      string // empty: no scope will do
	// Whole marks an operation that concerns the whole gateway, and so is not for a caller who is confined to a part of it.
	Whole bool
}

// Reach is the part of the gateway in which a need is met. The zero value is no part.
type Reach struct {
	Whole        bool
	Organisation string
	Workspace    string
}

// Reach returns where the rights meet a need, or says why they do not.
func (r *Rights) Reach(need Need) (reach Reach, err error) {
	switch {
	case r.Resource != "": // an upstream may hold such a token
		return reach, more("This token is for MCP routes alone; administer with an API key")
	case r.Can(need.Permission) && r.Confined:
		reach.Organisation = r.Organisation
	case r.Can(need.Permission):
		reach.Whole = true
	case need.Scope == "":
		return reach, refusal.Newf(refusal.MissingRole, "This needs a role with the permission %s", need.Permission)
	case r.HasScope(need.Scope):
		reach.Workspace = r.Workspace
	default:
		return reach, refusal.Newf(refusal.MissingRole, "This needs a role with the permission %s, or the scope %s", need.Permission, need.Scope)
	}
	if need.Whole && !reach.Whole {
		return Reach{}, ErrConfined()
	}
	return reach, nil
}

// Everywhere reports whether the rights have a permission in the whole gateway.
func (r *Rights) Everywhere(p Permission) bool {
	_, err := r.Reach(Need{Permission: p, Whole: true})
	return err == nil
}

// Includes reports whether the reach includes what belongs to a workspace. What belongs to none is the whole gateway's.
func (r Reach) Includes(cfg *config.Config, workspace string) bool {
	w := cfg.Workspaces[workspace]
	return r.Whole || w != nil && (workspace == r.Workspace || w.Organisation == r.Organisation)
}

// ErrConfined refuses what lies outside an admin's reach.
func ErrConfined() error {
	return more("This concerns more of the gateway than the caller administers")
}
