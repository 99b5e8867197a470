// Package rights is the one model of what a credential may do. Rights is the value, MayUse and Reach answer for MCP and for
// administration, and whatever makes a credential from another goes through Narrow. Nothing here reads the store.
package rights

import (
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
)

// ScopeRead is the scope that calls only read-only tools.
const ScopeRead = "mcp:read"

// AnyRoute is the Resource of a token that is good at every MCP route, and nowhere else.
const AnyRoute = "*"

// GlobalProvider stands for the external_auth_config at the top of the file.
const GlobalProvider = "*"

// Rights are what a credential may do. The zero value allows nothing.
type Rights struct {
	Organisation string
	Workspace    string
	Role         string
	// Confined keeps the role within the organisation, since one organisation's provider does not rule over the others.
	Confined bool
	Scopes   []string // normalized
	Servers  []string // nil: all that the workspace has
	// Resource, if set, is the only MCP route at which the credential is good: a server, config.AllServers or AnyRoute.
	Resource string
	Expires  time.Time // zero: never

	// Way is how the credential is presented, and Via how those were that it was made from. A server must accept them all.
	Way string
	Via []string
	// Provider is the single sign-on block at which the person signed in, if any.
	Provider string
	Claims   claims.Set
	// Own reports that the gateway itself vouches for the claims, and no provider.
	Own bool
	// Given is what Provider gave beside the person's claims.
	Given *Given

	Account
}

// Given is what an identity provider gave at a sign-in.
type Given struct {
	Access claims.Set // those of its access token, if that is a JWT
	Scopes []string
	// Asked is set if it was asked for mcp.invoke, so that the gateway's own scope of that name does not count.
	Asked bool
}

// Account is the part of a credential's rights that cannot be divided. Tokens and sign-ins share it with their key.
type Account struct {
	AccountID   string // names the counters of the limits
	Tools       *config.ToolPolicy
	RateLimits  []config.Limit
	UsageLimits []config.Limit
	Defaults    config.Defaults
	HasClaims   bool // it adds claims to those of its user
}

func (a *Account) restricts() bool {
	return a.Tools != nil || len(a.RateLimits)+len(a.UsageLimits)+len(a.Defaults.Metadata) > 0 || a.Defaults.ConfigID != ""
}

// Permission is something that a role allows.
type Permission string

// The permissions.
const (
	ExecuteAgent Permission = "execute_agent"
	ViewRisk     Permission = "view_risk"
	ViewAudit    Permission = "view_audit"
	KillSwitch   Permission = "kill_switch"
	Administer   Permission = "admin"
)

// Permissions returns what a role allows.
func Permissions(role string) []Permission {
	switch role {
	case config.RoleAdmin:
		return []Permission{Administer, KillSwitch, ViewRisk, ViewAudit, ExecuteAgent}
	case config.RoleSecurity:
		return []Permission{KillSwitch, ViewRisk, ExecuteAgent}
	case config.RoleAuditor:
		return []Permission{ViewRisk, ViewAudit}
	case config.RoleViewer:
		return []Permission{ViewRisk}
	case config.RoleAgent:
		return []Permission{ExecuteAgent}
	}
	return nil
}

// Can reports whether the role has the permission.
func (r *Rights) Can(p Permission) bool { return slices.Contains(Permissions(r.Role), p) }

// RoleCovers reports whether role allows everything that other does.
func RoleCovers(role, other string) bool {
	have := Permissions(role)
	return !slices.ContainsFunc(Permissions(other), func(p Permission) bool { return !slices.Contains(have, p) })
}

// NormalizeScopes drops the "portkey." prefix, and spells the OAuth scopes mcp and mcp:write as mcp.invoke.
func NormalizeScopes(scopes []string) []string {
	normal := make([]string, 0, len(scopes))
	for _, scope := range scopes {
		if scope = strings.TrimPrefix(scope, "portkey."); scope == "mcp" || scope == "mcp:write" {
			scope = config.ScopeInvoke
		}
		if !slices.Contains(normal, scope) {
			normal = append(normal, scope)
		}
	}
	return normal
}

// IsKnownScope reports whether a normalized scope is one that opens something at the gateway.
func IsKnownScope(scope string) bool {
	family, action, _ := strings.Cut(scope, ".")
	return isMCP(scope) || action != "" && slices.Contains([]string{"logs", "analytics", "configs", "workspaces", "workspace_users"}, family)
}

// ProviderScopes is NormalizeScopes for a provider's token, in which a scope may be spelled API/SCOPE, as at Cognito.
// The scopes of administration have common names, so they count only under one of the gateway's own names for itself.
func ProviderScopes(scopes, own []string) []string {
	bare := slices.Clone(scopes)
	for i, scope := range scopes {
		cut := strings.LastIndexByte(scope, '/')
		if name := scope[cut+1:]; cut > 0 && (name == config.ScopeInvoke || name == ScopeRead || slices.Contains(own, scope[:cut])) {
			bare[i] = name
		}
	}
	return NormalizeScopes(bare)
}

// HasScope reports whether the rights include the scope, or a wider one.
func (r *Rights) HasScope(scope string) bool {
	return slices.Contains(r.Scopes, scope) ||
		scope == ScopeRead && slices.Contains(r.Scopes, config.ScopeInvoke) ||
		(scope == "logs.list" || scope == "logs.view") && slices.Contains(r.Scopes, "logs.read") ||
		strings.HasPrefix(scope, "workspace_users.") && slices.Contains(r.Scopes, "workspace_users.*")
}

// MaySetPasswords reports whether the credential could give some stored user a password.
func (r *Rights) MaySetPasswords() bool {
	return r.Resource == "" && (r.Can(Administer) || r.HasScope("workspace_users.create"))
}

// ReadOnly reports whether only tools that are annotated readOnlyHint may be called.
func (r *Rights) ReadOnly() bool { return !r.HasScope(config.ScopeInvoke) }

func (r *Rights) hasAllServers() bool { return r.Servers == nil || slices.Contains(r.Servers, "*") }

func (r *Rights) hasServer(slug string) bool {
	return r.hasAllServers() || slices.Contains(r.Servers, slug)
}

// As returns the rights as they are if the credential is presented in another way.
func (r *Rights) As(way string) *Rights {
	other := *r
	other.Way = way
	return &other
}

// Breadth says how much of its person's access to a server a credential has.
type Breadth int

// The breadths, from the widest.
const (
	Whole   Breadth = iota
	Bounded         // it may call every tool, but has servers, limits or an end of its own
	Partial         // it may call only some tools
	Reading         // it may call only read-only tools
)

// Breadth returns the breadth of the rights. The end of a provider's token does not count, since its person just gets another.
func (r *Rights) Breadth() Breadth {
	switch {
	case r.ReadOnly():
		return Reading
	case r.Tools != nil || r.Defaults.ConfigID != "":
		return Partial
	case r.restricts() || !r.hasAllServers() || !r.Expires.IsZero() && r.Way != config.AcceptJWT:
		return Bounded
	}
	return Whole
}
