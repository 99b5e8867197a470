package admin

import (
	"cmp"
	"context"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/accounts"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
)

// The needs that the console shares with the API.
var (
	NeedAdmin      = rights.Need{Permission: rights.Administer}
	NeedWholeAdmin = rights.Need{Permission: rights.Administer, Whole: true}
	NeedHealth     = rights.Need{Permission: rights.ViewRisk, Scope: "analytics.view"}
	NeedOverview   = rights.Need{Permission: rights.ViewRisk, Whole: true}
	NeedSwitch     = rights.Need{Permission: rights.KillSwitch}
	NeedLogs       = rights.Need{Permission: rights.ViewAudit, Scope: "logs.list"}
	NeedExport     = rights.Need{Permission: rights.ViewAudit, Scope: "logs.export"}
	NeedPayloads   = rights.Need{Permission: rights.ViewAudit}
)

// Reach is how much of the gateway a caller may touch in one operation.
type Reach struct {
	rights.Reach
	caller *caller.Caller
	acts   *rights.Rights // the caller's, as far as they count in this operation
	cfg    *config.Config
	self   bool // the reach is over what is the caller's own, and nothing else
}

// Reach checks that the caller meets a need.
func (s *Service) Reach(c *caller.Caller, need rights.Need) (*Reach, error) {
	reach, err := c.Reach(need)
	if err = cmp.Or(s.Board.Bars(c), err); err != nil {
		return nil, err
	}
	acts := c.Rights
	if reach.Workspace != "" { // what a scope opens, it opens to an agent at most
		if acts.Role = ""; c.Can(rights.ExecuteAgent) {
			acts.Role = config.RoleAgent
		}
	}
	return &Reach{Reach: reach, caller: c, acts: &acts, cfg: s.Config}, nil
}

// Own returns the reach of a user over what is the user's own.
func (s *Service) Own(c *caller.Caller) *Reach {
	return &Reach{caller: c, acts: &c.Rights, cfg: s.Config, self: true}
}

// covers reports whether the reach includes what belongs to a workspace.
func (r *Reach) covers(workspace string) bool { return r.Includes(r.cfg, workspace) }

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
	return r.Whole
}

// maker returns what a new user or key keeps of the caller.
func (r *Reach) maker() string {
	if r.Whole || r.self {
		return ""
	}
	return r.caller.Line()
}

// mayGive refuses to make or change a credential in a way that could get round a kill switch which the caller cannot lift.
// u is the user that it is for, if one exists.
func (s *Service) mayGive(r *Reach, u *accounts.User) error {
	if r.caller.Everywhere(rights.KillSwitch) {
		return nil
	}
	if err := s.Board.Holds(r.caller); err != nil || u == nil {
		return err
	}
	return s.Board.Holds(s.Auth.Accounts.Caller(u))
}

// mayClaim keeps the claims that say who someone is to the gateway's own admins.
func (r *Reach) mayClaim(set claims.Set) error {
	for _, name := range []string{"username", "user_id", "email", "tenant_id", "client_id"} {
		if !r.Whole && set[name] != nil {
			return refusal.Newf(refusal.MissingRole, "Only an ADMIN of the whole gateway sets the claim %s", name)
		}
	}
	return nil
}

// mayEnd refuses to end a key or a sign-in that has these rights.
func (r *Reach) mayEnd(other rights.Rights) error {
	if r.self {
		return r.acts.MayEndOwn(other)
	}
	return r.acts.Oversees(&other)
}

// oversees refuses to let a caller end what belongs to a user who is above it. u may be nil.
func (s *Service) oversees(r *Reach, u *accounts.User) error {
	if u == nil || r.self {
		return nil
	}
	return r.mayEnd(s.Auth.Accounts.RightsOf(u))
}

// mayActAs refuses a caller who does not oversee a user and every key of that user's. Whoever gets a key or the password
// of a user, or changes one, acts on all that is theirs.
func (s *Service) mayActAs(ctx context.Context, r *Reach, u *accounts.User) error {
	if u == nil || r.Whole || r.self {
		return nil
	}
	directory := s.Auth.Accounts
	beyond, err := directory.Keys(ctx, "", 1, func(k *accounts.Key) bool {
		return k.BelongsTo(u.Person()) && r.mayEnd(directory.RightsOfKey(k, u)) != nil
	})
	if err == nil && (len(beyond) > 0 || s.oversees(r, u) != nil) {
		return rights.ErrConfined()
	}
	return err
}
