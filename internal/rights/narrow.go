package rights

import (
	"slices"
	"time"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// Narrow returns the rights of a credential that is made from r. It ends no later than r, and gets in nowhere that r's kind
// of credential is refused. If anything else in asked is more than r holds, it is refused.
func (r *Rights) Narrow(asked Rights) (Rights, error) {
	asked.Expires = Sooner(r.Expires, asked.Expires)
	if missing := r.viaMissingFrom(&asked); missing != nil {
		asked.Via = slices.Concat(asked.Via, missing)
	}
	if err := r.Covers(&asked); err != nil {
		return Rights{}, err
	}
	return asked, nil
}

// Covers says what other may do that r may not, or returns nil if there is no such thing.
//
// An ADMIN holds every workspace, claim, kind of credential and admin scope within its reach. It does not hold MCP scopes,
// servers, tools, spending or time that its own credential lacks.
func (r *Rights) Covers(other *Rights) error {
	if err := r.Oversees(other); err != nil {
		return err
	}
	if i := slices.IndexFunc(other.Scopes, func(s string) bool { return isMCP(s) && !r.HasScope(s) }); i >= 0 {
		return lacksScope(other.Scopes[i])
	}
	shares := r.AccountID != "" && r.AccountID == other.AccountID
	switch {
	case !RoleCovers(r.Role, other.Role):
		return lacksRole(other.Role)
	case !r.hasAllServers() && (other.hasAllServers() || slices.ContainsFunc(other.Servers, func(s string) bool { return !r.hasServer(s) })):
		return refusal.Newf(refusal.ServerNotGranted, "The credential is granted only some servers, and this has others")
	case r.Resource != "" && other.Resource != r.Resource && (r.Resource != AnyRoute || other.Resource == ""):
		return more("The credential is for another resource")
	case !shares && r.restricts():
		return more("The credential has tools, limits or defaults of its own, and this is free of them")
	case !shares && other.HasClaims && !r.Can(Administer):
		return more("This has claims that the credential lacks")
	case !Sooner(r.Expires, other.Expires).Equal(other.Expires):
		return more("The credential expires, and this lasts longer")
	case r.viaMissingFrom(other) != nil:
		return more("This gets in at servers that refuse the credential")
	}
	return nil
}

// Oversees is the part of Covers that concerns administration. It is enough for ending what other stands for.
// Revoking, disabling and removing take no more than this, so that a restricted admin can still act in an emergency.
func (r *Rights) Oversees(other *Rights) error {
	admin := r.Can(Administer)
	switch {
	case other.Workspace != r.Workspace && (!admin || r.Confined && other.Organisation != r.Organisation):
		return ErrConfined()
	case other.Role != config.RoleAgent && (!RoleCovers(r.Role, other.Role) || r.Confined && !other.Confined):
		return lacksRole(other.Role)
	}
	if i := slices.IndexFunc(other.Scopes, func(s string) bool { return !admin && !isMCP(s) && !r.HasScope(s) }); i >= 0 {
		return lacksScope(other.Scopes[i])
	}
	return nil
}

// MayEndOwn refuses to let r end another credential of its own person's that is wider. A person who has signed in with a
// password or at a provider may end any that has no higher role.
func (r *Rights) MayEndOwn(other Rights) error {
	if other.Via = r.Via; other.Resource != "" { // which leaves nothing of a role but the calling of tools
		other.Role = config.RoleAgent
	}
	switch {
	case r.AccountID != "" || r.Resource != "" || !r.Expires.IsZero():
		return r.Covers(&other)
	case other.Role != config.RoleAgent && !RoleCovers(r.Role, other.Role):
		return lacksRole(other.Role)
	}
	return nil
}

// viaMissingFrom returns the kinds of credential behind r that do not bind other.
func (r *Rights) viaMissingFrom(other *Rights) (missing []string) {
	for _, way := range r.Via {
		if !r.Can(Administer) && !slices.Contains(other.Via, way) {
			missing = append(missing, way)
		}
	}
	return missing
}

// Ask is what a token is to be narrowed to. What it leaves empty stays as it is.
type Ask struct {
	Scopes   []string `json:"scopes"`
	Role     string   `json:"role,omitempty"`
	Servers  []string `json:"servers,omitzero"`
	Resource string   `json:"resource,omitempty"`
}

// With returns r as the ask describes it, for Narrow to judge.
func (r *Rights) With(ask Ask) Rights {
	asked := *r
	if ask.Scopes != nil {
		asked.Scopes = NormalizeScopes(ask.Scopes)
	}
	if ask.Role != "" {
		asked.Role = ask.Role
	}
	if ask.Servers != nil {
		asked.Servers = ask.Servers
	}
	if ask.Resource != "" {
		asked.Resource = ask.Resource
	}
	return asked
}

// Held returns the ask without the scopes and servers that r lacks. If r may only read, the ask to call tools becomes one to read.
func (r *Rights) Held(ask Ask) Ask {
	if ask.Scopes != nil {
		scopes := NormalizeScopes(ask.Scopes)
		if i := slices.Index(scopes, config.ScopeInvoke); i >= 0 && r.ReadOnly() {
			scopes[i] = ScopeRead
		}
		ask.Scopes = slices.DeleteFunc(NormalizeScopes(scopes), func(s string) bool { return !r.HasScope(s) })
	}
	ask.Servers = slices.DeleteFunc(slices.Clone(ask.Servers), func(s string) bool { return !r.hasServer(s) })
	return ask
}

// Sooner returns the earlier of two ends, of which zero means never.
func Sooner(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

func isMCP(scope string) bool { return scope == config.ScopeInvoke || scope == ScopeRead }

func more(text string) error { return refusal.New(refusal.MissingRole, text, nil) }

func lacksRole(role string) error {
	return refusal.Newf(refusal.MissingRole, "The credential does not have the role %.40s", role)
}

func lacksScope(scope string) error {
	return refusal.Newf(refusal.MissingScope, "The credential does not have the scope %.64q", scope)
}
