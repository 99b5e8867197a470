package config

import (
	"crypto/rsa"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/jose"
)

const minSecretLength = 32

// Env holds the settings that only the environment can give.
type Env struct {
	SecretKey         string
	PreviousSecretKey string
	IdentityKey       *rsa.PrivateKey // nil: the store keeps one
	AccessTokenSecret string          // empty: derived from the master secret
	OrganisationJWTs  bool
	Organisations     []string // nil: all are served
	DefaultScopes     []string // nil: each organisation's own
}

// ServesOrganisation applies ORGANISATIONS_TO_SYNC.
func (e *Env) ServesOrganisation(name string) bool {
	return e.Organisations == nil || slices.Contains(e.Organisations, name)
}

// applyEnv reads the environment, which wins over the file. An empty variable counts as unset.
func (l *loader) applyEnv() {
	c, env := l.cfg, &l.cfg.Env
	get := func(name string) string {
		value, _ := l.getenv(name)
		return strings.TrimSpace(value)
	}
	fail := func(format string, args ...any) { l.report(place{}, false, fmt.Sprintf(format, args...)) }
	secret := func(name string) string {
		if value := get(name); value != "" && len(value) < minSecretLength {
			fail("%s must be at least %d characters long; openssl rand -hex 32 makes a good one", name, minSecretLength)
		}
		return get(name)
	}
	list := func(name string) []string {
		if get(name) == "" {
			return nil
		}
		return strings.Fields(strings.ReplaceAll(get(name), ",", " "))
	}

	if value := get("MCP_GATEWAY_BASE_URL"); value != "" {
		if err := checkOrigin(value); err != nil {
			fail("MCP_GATEWAY_BASE_URL %v", err)
			value = ""
		}
		c.PublicURL = value
	}
	if value := get("REDIS_URL"); value != "" {
		c.RedisURL = value
	}
	env.SecretKey = secret("MCPGW_SECRET_KEY")
	env.PreviousSecretKey = secret("MCPGW_SECRET_KEY_PREVIOUS")
	env.AccessTokenSecret = secret("JWT_SECRET_KEY")
	if c.RedisURL != "" && env.SecretKey == "" {
		l.errorf("redis_url", "with Redis, MCPGW_SECRET_KEY must be set, to the same value on every replica")
	}
	if value := get("JWT_PRIVATE_KEY"); value != "" {
		key, err := jose.ParsePrivateKey(value)
		if env.IdentityKey, _ = key.(*rsa.PrivateKey); err != nil {
			fail("JWT_PRIVATE_KEY %v", err)
		} else if env.IdentityKey == nil {
			fail("JWT_PRIVATE_KEY must be an RSA key, because identity JWTs are signed with RS256")
		}
	}
	if value := get("JWT_EXPIRY_MINUTES"); value != "" {
		minutes, err := strconv.ParseUint(value, 10, 20)
		if err != nil || minutes == 0 {
			fail("JWT_EXPIRY_MINUTES must be a whole number above 0")
		} else {
			c.OAuth.AccessTokenTTL = Duration(time.Duration(minutes) * time.Minute)
		}
	}
	env.OrganisationJWTs = slices.Contains([]string{"", "on", "true"}, strings.ToLower(get("JWT_ENABLED")))
	env.Organisations = list("ORGANISATIONS_TO_SYNC")
	env.DefaultScopes = list("JWT_LOCAL_AUTH_DEFAULT_SCOPES")
}
