package config

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/mcpgw/mcpgw/internal/secret"
)

func (l *loader) checkTenants() {
	c := l.cfg
	if len(c.Organisations) == 0 {
		c.Organisations = map[string]*Organisation{DefaultName: {}}
	}
	if len(c.Workspaces) == 0 {
		c.Workspaces = map[string]*Workspace{DefaultName: {}}
	}
	for name, w := range c.Workspaces {
		l.checkWorkspace("workspaces/"+name, name, w)
	}
	for name, o := range c.Organisations {
		l.checkOrganisation("organisations/"+name, name, o)
	}
	for _, name := range c.Env.Organisations {
		if c.Organisations[name] == nil {
			l.report(place{}, true, fmt.Sprintf("ORGANISATIONS_TO_SYNC names %q, which the config does not declare", name))
		}
	}
	for name, u := range c.Users {
		l.checkUser("users/"+name, name, u)
	}
	names, hashes := map[string]bool{}, map[string]bool{}
	for i, k := range c.APIKeys {
		path := index("api_keys", i)
		l.checkKeySecret(path, k)
		l.checkKeyOwner(path, k)
		l.checkKeyRights(path, k)
		if names[k.Name] {
			l.errorf(path+"/name", "another key is named %q", k.Name)
		}
		if hashes[k.KeySHA256] && k.KeySHA256 != "" {
			l.errorf(path, "the key %q has the same secret as an earlier one", k.Name)
		}
		names[k.Name], hashes[k.KeySHA256] = true, true
	}
}

func (l *loader) checkWorkspace(path, name string, w *Workspace) {
	c := l.cfg
	l.slug(path, "workspace", name)
	if c.Organisations[DefaultName] != nil {
		w.Organisation = cmp.Or(w.Organisation, DefaultName)
	}
	if w.Organisation = cmp.Or(w.Organisation, only(c.Organisations)); w.Organisation == "" {
		l.errorf(path, "there are several organisations, so workspaces must be declared, and %q must name its organisation", name)
	}
	refers(l, path+"/organisation", "organisation", w.Organisation, c.Organisations)
	if o := c.Organisations[w.Organisation]; o != nil {
		refers(l, path+"/default_config", "config in this organisation", w.DefaultConfig, o.Configs)
	}
	l.checkLimits(path+"/rate_limits", w.RateLimits, (*Limit).CheckRate)
	l.checkLimits(path+"/usage_limits", w.UsageLimits, (*Limit).CheckUsage)
	l.checkLimits(path+"/policies", w.Policies, (*Limit).check)
}

func (l *loader) checkOrganisation(path, name string, o *Organisation) {
	own := map[string]*Workspace{}
	for slug, w := range l.cfg.Workspaces {
		if w.Organisation == name {
			own[slug] = w
		}
	}
	const kind = "workspace in this organisation"
	refers(l, path+"/default_workspace", kind, o.DefaultWorkspace, own)
	if own[DefaultName] != nil {
		o.DefaultWorkspace = cmp.Or(o.DefaultWorkspace, DefaultName)
	}
	o.DefaultWorkspace = cmp.Or(o.DefaultWorkspace, only(own))
	for i, slug := range o.AllowedWorkspaces {
		refers(l, index(path+"/allowed_workspaces", i), kind, slug, own)
	}
	for user, slug := range o.UserWorkspaces {
		refers(l, path+"/user_workspaces/"+user, kind, slug, own)
	}
	l.checkAssign(path+"/assign", o.Assign, kind, own)
	if o.JWTValidation == nil {
		l.onlyWith(path, "jwt_validation", "assign")
	}
	for id, named := range o.Configs {
		l.checkTools(path+"/configs/"+id+"/tools", named.Tools)
	}
	l.checkJWTValidation(path+"/jwt_validation", o.JWTValidation)
}

func (l *loader) checkUser(path, name string, u *User) {
	l.userName(path, name)
	u.Workspace = l.workspace(path, u.Workspace)
	l.keyword(path+"/role", &u.Role, userRoles)
	switch {
	case u.Password != "" && u.PasswordHash != "":
		l.errorf(path, "give password or password_hash, not both")
	case u.PasswordHash != "":
		if err := secret.CheckPasswordHash(u.PasswordHash); err != nil {
			l.errorf(path+"/password_hash", "password_hash %v; mcpgw users hash-password makes one", err)
		}
	case u.Password != "" && len(u.Password) < 8:
		l.warnf(path+"/password", "the password of %q is shorter than 8 characters", name)
	}
}

func (l *loader) userName(path, name string) {
	if l.name(path, "user", name); strings.HasPrefix(name, "key:") || strings.HasPrefix(name, "client:") {
		l.errorf(path, `a user's name cannot start with "key:" or "client:", which mark services`)
	}
}

func (l *loader) name(path, kind, name string) {
	if name == "" || len(name) > 128 || strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) || r == '/' }) {
		l.errorf(path, `a %s needs a name of up to 128 printable characters, without "/"`, kind)
	}
}

// workspace checks the workspace key of the block at path, and returns it or the default.
func (l *loader) workspace(path, name string) string {
	refers(l, path+"/workspace", "workspace", name, l.cfg.Workspaces)
	if name = cmp.Or(name, l.cfg.DefaultWorkspace()); name == "" {
		l.errorf(path+"/workspace", "there are several workspaces, so %s must name one", keyName(path))
	}
	return name
}

func (l *loader) checkKeySecret(path string, k *APIKey) {
	switch digest, err := hex.DecodeString(k.KeySHA256); {
	case l.failed[path+"/key"] || l.failed[path+"/key_sha256"]:
	case (k.Key == "") == (k.KeySHA256 == ""):
		l.errorf(path, "a key needs either key or key_sha256, and it must not be empty")
	case k.Key == "" && (err != nil || len(digest) != sha256.Size):
		l.errorf(path+"/key_sha256", "key_sha256 must be 64 hexadecimal digits")
	case strings.ContainsFunc(k.Key, func(r rune) bool { return r <= ' ' || r > '~' }):
		l.errorf(path+"/key", "key must be printable ASCII without spaces")
	case k.Key != "":
		if len(k.Key) < 16 {
			l.warnf(path+"/key", "the key %q is shorter than 16 characters and may be guessed", k.Name)
		}
		k.Key, k.KeySHA256 = "", secret.Hash(k.Key)
	}
	k.KeySHA256 = strings.ToLower(k.KeySHA256)
}

func (l *loader) checkKeyOwner(path string, k *APIKey) {
	c := l.cfg
	if k.User != "" && !l.has("users") && c.Users[k.User] == nil {
		// In a file with no users block, a key is enough to introduce its user.
		l.userName(path+"/user", k.User)
		if c.Users == nil {
			c.Users = map[string]*User{}
		}
		c.Users[k.User] = &User{Workspace: cmp.Or(k.Workspace, c.DefaultWorkspace()), Role: RoleAgent, Implied: true}
	}
	refers(l, path+"/user", "user", k.User, c.Users)
	if u := c.Users[k.User]; u != nil {
		k.Workspace = cmp.Or(k.Workspace, u.Workspace)
	}
}

func (l *loader) checkKeyRights(path string, k *APIKey) {
	l.name(path+"/name", "key", k.Name)
	k.Workspace = l.workspace(path, k.Workspace)
	if k.Scopes == nil {
		k.Scopes = []string{ScopeInvoke}
	}
	for i, scope := range k.Scopes {
		k.Scopes[i] = Keyword(scope, ScopeInvoke, "mcp:read")
	}
	if k.Role != "" {
		l.keyword(path+"/role", &k.Role, roles)
	}
	l.servers(path+"/servers", k.Servers)
	if w := l.cfg.Workspaces[k.Workspace]; w != nil && l.cfg.Organisations[w.Organisation] != nil {
		refers(l, path+"/defaults/config_id", "config in this organisation", k.Defaults.ConfigID, l.cfg.Organisations[w.Organisation].Configs)
	}
	l.checkTools(path+"/tools", k.Tools)
	l.checkLimits(path+"/rate_limits", k.RateLimits, (*Limit).CheckRate)
	l.checkLimits(path+"/usage_limits", k.UsageLimits, (*Limit).CheckUsage)
}

func (l *loader) servers(path string, slugs []string) {
	for i, slug := range slugs {
		if slug != "*" {
			refers(l, index(path, i), "server", slug, l.cfg.Servers)
		}
	}
}

// CheckKey checks the rights of a key that is made at run time, and fills in its defaults.
func (c *Config) CheckKey(k *APIKey) error {
	return c.checkDetached(func(l *loader) { l.checkKeyRights("the key", k) })
}

// CheckUser checks a user who is made at run time, and fills in the defaults.
func (c *Config) CheckUser(name string, u *User) error {
	return c.checkDetached(func(l *loader) { l.checkUser("the user", name, u) })
}

func (c *Config) checkDetached(check func(*loader)) error {
	l := &loader{cfg: c, places: map[string]place{"": {}}, failed: map[string]bool{}, detached: true}
	check(l)
	if l.errors > 0 {
		return slices.DeleteFunc(l.problems, func(p Problem) bool { return p.Warning })
	}
	return nil
}
