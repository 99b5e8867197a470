package config

import (
	"github.com/mcpgw/mcpgw/internal/claims"
)

// DefaultName names the organisation and the workspace that exist when the file declares none.
const DefaultName = "default"

// Organisation is a tenant, with its own identity provider.
type Organisation struct {
	JWTValidation     *JWTValidation          `json:"jwt_validation"`     // how to check tokens of its identity provider
	DefaultScopes     []string                `json:"default_scopes"`     // the scopes of a token that brings none
	DefaultWorkspace  string                  `json:"default_workspace"`  // the workspace of a token that gets no other
	AllowedUsers      []string                `json:"allowed_users"`      // the only users whose tokens pass
	UserWorkspaces    map[string]string       `json:"user_workspaces"`    // the workspace of each of these users
	AllowedWorkspaces []string                `json:"allowed_workspaces"` // the only workspaces that its tokens may use
	Assign            []Assignment            `json:"assign"`             // workspaces and roles by claims; the first fit counts
	TrustRoles        bool                    `json:"trust_roles"`        // believe the role that a token claims
	Configs           map[string]*NamedConfig `json:"configs"`            // request settings, by the name that selects them
}

// NamedConfig is a set of request settings that a workspace, a credential or a header selects.
type NamedConfig struct {
	Timeout  Duration          `json:"timeout"`  // the longest silence while a request is unanswered
	Metadata map[string]string `json:"metadata"` // labels for each call, which limits can count by
	Tools    *ToolPolicy       `json:"tools"`    // which tools may be listed and called
}

// Workspace is a group of callers that share servers and limits.
type Workspace struct {
	Organisation        string  `json:"organisation"`          // the organisation that it belongs to
	DefaultConfig       string  `json:"default_config"`        // the named config of callers who select none
	AllowConfigOverride bool    `json:"allow_config_override"` // let a header select another named config
	RateLimits          []Limit `json:"rate_limits"`           // limits on the rate of the workspace's calls
	UsageLimits         []Limit `json:"usage_limits"`          // budgets for the workspace's calls
	Policies            []Limit `json:"policies"`              // limits with conditions and groups
}

// User is a local account. The store keeps the same type for users made at run time.
type User struct {
	Email        string     `json:"email,omitempty"`         // an address that is a claim, and also works as the name at sign-in
	Password     string     `json:"password,omitempty"`      // the password for signing in
	PasswordHash string     `json:"password_hash,omitempty"` // in place of password, from mcpgw users hash-password
	Workspace    string     `json:"workspace,omitempty"`     // the user's workspace
	Role         string     `json:"role,omitempty"`          // what the user may administer
	Claims       claims.Set `json:"claims,omitempty"`        // claims for rules and identity forwarding
	Disabled     bool       `json:"disabled,omitzero"`       // stop the user's keys and sign-ins while this is set

	Implied bool `json:"-"` // only a key in the file names the user
}

// APIKey is a key and its rights. After loading, Key is empty and KeySHA256 is set.
// The store keeps the same type for keys made at run time.
type APIKey struct {
	Name        string      `json:"name"`                   // the key's name in logs and commands
	Key         string      `json:"key,omitempty"`          // the secret
	KeySHA256   string      `json:"key_sha256,omitempty"`   // in place of key, its SHA-256 in hexadecimal
	Workspace   string      `json:"workspace,omitempty"`    // the key's workspace; absent: the user's, or the default one
	User        string      `json:"user,omitempty"`         // the user that the key acts as; absent: it is a service key
	Scopes      []string    `json:"scopes"`                 // what the key may be used for
	Role        string      `json:"role,omitempty"`         // what the key may administer; absent: the user's role, or agent
	ExpiresAt   Time        `json:"expires_at,omitzero"`    // a date, which means its start in UTC, or an RFC 3339 time
	Servers     []string    `json:"servers,omitzero"`       // the only servers that it opens; absent: all of the workspace's
	Tools       *ToolPolicy `json:"tools,omitzero"`         // which tools the key may list and call
	Claims      claims.Set  `json:"claims,omitempty"`       // claims for rules and identity forwarding
	Defaults    Defaults    `json:"defaults,omitzero"`      // the request settings that the key carries
	RateLimits  []Limit     `json:"rate_limits,omitempty"`  // limits on the rate of the key's calls
	UsageLimits []Limit     `json:"usage_limits,omitempty"` // budgets for the key's calls
}

// Defaults are the request settings that a credential carries.
type Defaults struct {
	ConfigID string            `json:"config_id,omitempty"` // the named config to use
	Metadata map[string]string `json:"metadata,omitempty"`  // labels for each call, which limits can count by
}

// Limit is a rate limit (Unit and Value) or a usage limit (CreditLimit). As a policy it also has conditions and groups.
type Limit struct {
	ID            string      `json:"id,omitempty"`                 // what tells the limit's counter from the others in its list
	Name          string      `json:"name,omitempty"`               // the limit's name for people
	Description   string      `json:"description,omitempty"`        // a note for people
	Target        string      `json:"target,omitempty"`             // what the limit is for; one for llm counts no tool call
	Type          string      `json:"type,omitempty"`               // what is counted
	Status        string      `json:"status,omitempty"`             // anything but active turns the limit off
	Unit          string      `json:"unit,omitempty"`               // requests or tokens, for each second, minute, hour, day or week
	Value         *float64    `json:"value,omitzero"`               // how many a rate limit allows in each unit of time
	CreditLimit   *float64    `json:"credit_limit,omitzero"`        // a usage limit's budget
	PeriodicReset string      `json:"periodic_reset,omitempty"`     // when the budget starts again
	ResetDays     int         `json:"periodic_reset_days,omitzero"` // in place of periodic_reset, the days that a budget lasts
	Conditions    []Condition `json:"conditions,omitempty"`         // what must hold of a call for it to count
	GroupBy       []GroupKey  `json:"group_by,omitempty"`           // attributes for whose values there are separate counters
}

// Condition holds if the call's attribute Key is one of Value (or Value is absent) and none of Excludes.
type Condition struct {
	Key      string   `json:"key"`                // the attribute of the call, or metadata.NAME
	Value    []string `json:"value,omitempty"`    // the values that count; absent: all
	Excludes []string `json:"excludes,omitempty"` // the values that do not count
}

// GroupKey gives each value of an attribute its own counter.
type GroupKey struct {
	Key string `json:"key"` // the attribute of the call, or metadata.NAME
}

// The roles.
const (
	RoleAdmin    = "ADMIN"
	RoleSecurity = "SECURITY"
	RoleAuditor  = "AUDITOR"
	RoleViewer   = "VIEWER"
	RoleAgent    = "agent"
)

// ScopeInvoke is the scope that MCP routes need.
const ScopeInvoke = "mcp.invoke"

// Roles lists every role.
func Roles() []string { return []string{RoleAdmin, RoleSecurity, RoleAuditor, RoleViewer, RoleAgent} }

// DefaultWorkspace returns the workspace of whatever names none: "default", or the only one. It is empty otherwise.
func (c *Config) DefaultWorkspace() string {
	if _, ok := c.Workspaces[DefaultName]; ok {
		return DefaultName
	}
	return only(c.Workspaces)
}

func only[T any](m map[string]T) string {
	if len(m) == 1 {
		for name := range m {
			return name
		}
	}
	return ""
}
