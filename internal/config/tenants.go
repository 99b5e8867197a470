package config

import (
	"github.com/mcpgw/mcpgw/internal/claims"
)

// DefaultName names the organisation and the workspace that exist when the file declares none.
const DefaultName = "default"

// Organisation is a tenant, with its own identity provider.
type Organisation struct {
	JWTValidation     *JWTValidation          `json:"jwt_validation"`
	DefaultScopes     []string                `json:"default_scopes"`
	DefaultWorkspace  string                  `json:"default_workspace"`
	AllowedUsers      []string                `json:"allowed_users"`
	UserWorkspaces    map[string]string       `json:"user_workspaces"`
	AllowedWorkspaces []string                `json:"allowed_workspaces"`
	Assign            []Assignment            `json:"assign"`
	TrustRoles        bool                    `json:"trust_roles"`
	Configs           map[string]*NamedConfig `json:"configs"`
}

// NamedConfig is a set of request settings that a workspace, a credential or a header selects.
type NamedConfig struct {
	Timeout  Duration          `json:"timeout"`
	Metadata map[string]string `json:"metadata"`
	Tools    *ToolPolicy       `json:"tools"`
}

// Workspace is a group of callers that share servers and limits.
type Workspace struct {
	Organisation        string  `json:"organisation"`
	DefaultConfig       string  `json:"default_config"`
	AllowConfigOverride bool    `json:"allow_config_override"`
	RateLimits          []Limit `json:"rate_limits"`
	UsageLimits         []Limit `json:"usage_limits"`
	Policies            []Limit `json:"policies"`
}

// User is a local account. The store keeps the same type for users made at run time.
type User struct {
	Email        string     `json:"email,omitempty"`
	Password     string     `json:"password,omitempty"`
	PasswordHash string     `json:"password_hash,omitempty"`
	Workspace    string     `json:"workspace,omitempty"`
	Role         string     `json:"role,omitempty"`
	Claims       claims.Set `json:"claims,omitempty"`
	Disabled     bool       `json:"disabled,omitzero"`

	Implied bool `json:"-"` // only a key in the file names the user
}

// APIKey is a key and its rights. After loading, Key is empty and KeySHA256 is set.
// The store keeps the same type for keys made at run time.
type APIKey struct {
	Name        string      `json:"name"`
	Key         string      `json:"key,omitempty"`
	KeySHA256   string      `json:"key_sha256,omitempty"`
	Workspace   string      `json:"workspace,omitempty"`
	User        string      `json:"user,omitempty"` // empty: a service key
	Scopes      []string    `json:"scopes"`
	Role        string      `json:"role,omitempty"` // empty: the user's role, or agent
	ExpiresAt   Time        `json:"expires_at,omitzero"`
	Servers     []string    `json:"servers,omitzero"` // absent: every server of the workspace
	Tools       *ToolPolicy `json:"tools,omitzero"`
	Claims      claims.Set  `json:"claims,omitempty"`
	Defaults    Defaults    `json:"defaults,omitzero"`
	RateLimits  []Limit     `json:"rate_limits,omitempty"`
	UsageLimits []Limit     `json:"usage_limits,omitempty"`
}

// Defaults are the request settings that a credential carries.
type Defaults struct {
	ConfigID string            `json:"config_id,omitempty"`
	Metadata map[string]string `json:"metadata,omitempty"`
}

// Limit is a rate limit (Unit and Value) or a usage limit (CreditLimit). As a policy it also has conditions and groups.
type Limit struct {
	ID            string      `json:"id,omitempty"`
	Name          string      `json:"name,omitempty"`
	Description   string      `json:"description,omitempty"`
	Target        string      `json:"target,omitempty"`
	Type          string      `json:"type,omitempty"`
	Status        string      `json:"status,omitempty"`
	Unit          string      `json:"unit,omitempty"`
	Value         *float64    `json:"value,omitzero"`
	CreditLimit   *float64    `json:"credit_limit,omitzero"`
	PeriodicReset string      `json:"periodic_reset,omitempty"`
	ResetDays     int         `json:"periodic_reset_days,omitzero"`
	Conditions    []Condition `json:"conditions,omitempty"`
	GroupBy       []GroupKey  `json:"group_by,omitempty"`
}

// Condition holds if the call's attribute Key is one of Value (or Value is absent) and none of Excludes.
type Condition struct {
	Key      string   `json:"key"`
	Value    []string `json:"value,omitempty"`
	Excludes []string `json:"excludes,omitempty"`
}

// GroupKey gives each value of an attribute its own counter.
type GroupKey struct {
	Key string `json:"key"`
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
