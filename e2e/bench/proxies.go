package main

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/jose"
)

// bare starts a bare proxy with the network and the cores of a setup.
func (l *lab) bare(s setup) (*process, error) {
	args := []string{"-target", l.origin(s)}
	if s.clientTLS {
		args = append(args, "-certificate", l.certificate())
	}
	return s.started(l.helper(l.cores(s), "bare", args...))
}

func (l *lab) origin(s setup) string {
	if s.https {
		return "https://" + l.secure.address
	}
	return "http://" + l.upstream.address
}

func (l *lab) cores(s setup) string {
	if s.twoCores {
		return l.loadCore + "," + l.proxyCore
	}
	return l.proxyCore
}

func (s setup) started(p *process, err error) (*process, error) {
	if err == nil {
		p.overTLS = s.clientTLS
	}
	return p, err
}

func (l *lab) nginx() (*process, error) {
	address, path := freeAddress(), filepath.Join(l.dir, "nginx.conf")
	text := strings.NewReplacer("DIR", l.dir, "TARGET", l.upstream.address, "LISTEN", address).Replace(nginxConfig)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		return nil, err
	}
	return l.start(l.proxyCore, address, nil, "nginx", "-e", "stderr", "-c", path)
}

// setup describes a gateway. Every one has a tool policy, jwt_header, metrics and the request log.
type setup struct {
	binary        string // if it is not the one under test
	https         bool   // the upstream has TLS, and offers HTTP/2
	clientTLS     bool
	twoCores      bool // it also runs on the core of the load
	redis         bool
	secret        bool // each server has a static credential, for which its replies are searched
	local         bool // each server is a command
	servers, keys int
	// These are added to the config: at the top, in each server, and in its user_identity_forwarding.
	top, server, identity string
}

func apiKey(n int) string { return fmt.Sprintf("pk_benchmark-key-%026d", n) }

func (l *lab) gateway(s setup) (*process, error) {
	public, _, err := jose.PublicJWK(l.idpKey)
	if err != nil {
		return nil, err
	}
	address, config := freeAddress(), &strings.Builder{}
	dir, err := os.MkdirTemp(l.dir, "gateway-")
	if err != nil {
		return nil, err
	}
	fmt.Fprintf(config, `listen: %s
organisations:
  default:
    jwt_validation:
      jwks: {keys: [{"kid": "bench", %s]}
      claimValues: {iss: {values: [https://idp.example.com]}, aud: {values: [mcp]}}
api_keys:
`, address, public[1:])
	for n := range max(s.keys, 1) {
		fmt.Fprintf(config, "- {name: k%d, key: %s}\n", n, apiKey(n))
	}
	if s.clientTLS {
		fmt.Fprintf(config, "tls: {cert_file: %q, key_file: %[1]q}\n", l.certificate())
	}
	server := fmt.Sprintf("url: '%s/mcp', user_identity_forwarding: {method: jwt_header, %s}", l.origin(s), s.identity)
	if s.local {
		self, err := os.Executable()
		if err != nil {
			return nil, err
		}
		server = fmt.Sprintf("command: taskset, args: [-c, %q, %q, -role, command]", l.loadCore, self)
	}
	if s.https {
		server += fmt.Sprintf(", tls: {ca_file: %q}", l.certificate())
	}
	if s.secret {
		server += ", headers: {Authorization: Bearer " + rand.Text() + "}"
	}
	fmt.Fprintf(config, "%s\nservers:\n", s.top)
	for n := range max(s.servers, 1) {
		fmt.Fprintf(config, "  s%d: {%s, tools: {allow: ['get_*', 'list_*'], deny: ['*_secret']}, %s}\n", n, server, s.server)
	}
	path := filepath.Join(dir, "servers.yaml")
	if err := os.WriteFile(path, []byte(config.String()), 0o600); err != nil {
		return nil, err
	}
	env := []string{"MCPGW_SECRET_KEY=" + rand.Text() + rand.Text()}
	if s.redis {
		redis := freeAddress()
		if _, err := l.start(l.loadCore, redis, nil, "redis-server", "--bind", "127.0.0.1", "--port", redis[len("127.0.0.1:"):], "--save", "", "--dir", dir); err != nil {
			return nil, err
		}
		env = append(env, "REDIS_URL=redis://"+redis)
	}
	return s.started(l.start(l.cores(s), address, env, cmp.Or(s.binary, l.binary), "serve", "--config", path))
}

// token returns an RS256 token of one user. Each is different.
func (l *lab) token() string {
	payload := claims.Set{}
	for name, value := range map[string]string{
		"iss": "https://idp.example.com", "aud": "mcp", "sub": "00u1a2b3c4d5e6f7g8h9", "email": "user@example.com", "scope": "openid mcp.invoke", "jti": rand.Text(),
	} {
		payload.Put(name, value)
	}
	payload.PutTime("iat", time.Now())
	payload.PutTime("exp", time.Now().Add(time.Hour))
	token, err := jose.Sign(l.idpKey, claims.Set{"kid": claims.Quote("bench")}, payload)
	if err != nil {
		panic(err)
	}
	return token
}
