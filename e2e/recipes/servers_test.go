package recipes

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// hosted is a vendor's MCP server, which has the tool echo.
type hosted struct {
	slug, url   string
	vendor      func() *vendor
	metadataURL string // of its resource metadata, if it has any
	metadata    object
	scope       string // a token needs it
	late        bool   // only a tool call needs a token
}

func (h hosted) start(t *testing.T, yaml string) (*world, *vendor) {
	t.Helper()
	w := newWorld(t)
	v := w.add(h.vendor())
	challenge := "Bearer"
	if h.metadataURL != "" {
		w.route(h.metadataURL, answer(200, h.metadata))
		challenge += ` resource_metadata="` + h.metadataURL + `"`
	}
	w.route(h.url, func(out http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		r.Body = io.NopCloser(bytes.NewReader(body))
		if g := v.bearer(r); g != nil && (h.scope == "" || g.has(h.scope)) || h.late && gwtest.Field(body, "method") != "tools/call" {
			gwtest.Tools("echo")(out, r)
			return
		}
		out.Header().Set("WWW-Authenticate", challenge)
		out.WriteHeader(http.StatusUnauthorized)
	})
	w.start(yaml)
	return w, v
}

var linkPattern = regexp.MustCompile(`http://[\w.:]+/oauth/connect\?link=[\w.-]+`)

// use connects ana, calls a tool, and calls it twice more after her token has expired. It describes the first step that fails.
func (h hosted) use(w *world, v *vendor) error {
	w.t.Helper()
	reply := w.Call(h.slug, anaKey, "connect")
	link := linkPattern.FindString(reply.Body)
	if link == "" {
		return fmt.Errorf("there is no link: %s", reply.Body)
	}
	if page := w.browse(link, "ana"); page.Status != http.StatusOK || !strings.Contains(page.Text, "is connected") {
		return fmt.Errorf("the consent failed at %s: %s", page.URL, page.Text)
	}
	for _, step := range []string{"first call", "first refresh", "second refresh"} {
		if reply := w.Call(h.slug, anaKey, "echo"); !strings.Contains(reply.Body, "called echo") {
			return fmt.Errorf("the %s failed: %s", step, reply.Body)
		}
		v.each(expire)
	}
	return nil
}

// test runs the recipe, and then runs it without each of some settings, whose lack must cause the failure that is given.
func (h hosted) test(t *testing.T, r recipe, needed map[string]string) {
	run(t, "connects, refreshes, and connects again after a revocation", func(t *testing.T) {
		w, v := h.start(t, r.yaml)
		gwtest.Must(t, h.use(w, v))
		v.each(revoke)
		w.Call(h.slug, anaKey, "echo").Want(200, "/oauth/connect?link=")
		gwtest.Must(t, h.use(w, v))
	})
	for key, want := range needed {
		run(t, "without "+key, func(t *testing.T) {
			if err := h.use(h.start(t, r.without(t, key))); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want a failure with %q", err, want)
			}
		})
	}
}

// Notion's "Integrating your own MCP client" asks for PKCE and refreshes. The endpoints of both, and the rotation of
// refresh tokens, are as other projects report them.
func testLinearAndNotion(t *testing.T, r recipe) {
	for slug, origin := range map[string]string{"linear": "https://mcp.linear.app", "notion": "https://mcp.notion.com"} {
		h := hosted{
			slug: slug, url: origin + "/mcp", metadataURL: origin + "/.well-known/oauth-protected-resource/mcp",
			metadata: object{"resource": origin + "/mcp", "authorization_servers": []string{origin}},
			vendor: func() *vendor {
				return &vendor{
					discovery: origin + "/.well-known/oauth-authorization-server",
					metadata: object{
						"issuer": origin, "authorization_endpoint": origin + "/authorize", "token_endpoint": origin + "/token",
						"registration_endpoint": origin + "/register", "code_challenge_methods_supported": []string{"S256"},
					},
					offline: always, rotates: true, reply: func(*grant) object { return object{"token_type": "bearer"} },
				}
			},
		}
		run(t, slug, func(t *testing.T) { h.test(t, r, nil) })
	}
}

// The server follows github/github-mcp-server. The token endpoint follows "Refreshing user access tokens" and
// "Troubleshooting OAuth app access token request errors" in github/docs.
func testGitHub(t *testing.T, r recipe) {
	const issuer, server = "https://github.com/login/oauth", "https://api.githubcopilot.com/mcp/"
	h := hosted{
		slug: "github", url: server, scope: "repo", metadataURL: "https://api.githubcopilot.com/.well-known/oauth-protected-resource/mcp/",
		metadata: object{"resource": server, "authorization_servers": []string{issuer}, "scopes_supported": []string{"repo", "read:org", "delete_repo"}},
		vendor: func() *vendor {
			return &vendor{
				discovery: "https://github.com/.well-known/oauth-authorization-server/login/oauth",
				metadata: object{
					"issuer": issuer, "authorization_endpoint": issuer + "/authorize", "token_endpoint": issuer + "/access_token",
					"code_challenge_methods_supported": []string{"S256"},
				},
				ownErrors: map[string]string{
					"invalid_client": "incorrect_client_credentials", "authorization_code": "bad_verification_code", "refresh_token": "bad_refresh_token",
				},
				secretInForm: true, offline: always, rotates: true,
				reply: func(g *grant) object {
					return object{"token_type": "bearer", "expires_in": 8 * 3600, "scope": strings.Join(g.scopes, ",")}
				},
			}
		},
	}
	h.test(t, r, map[string]string{"client_secret": "failed at the token request"})
	for name, yaml := range map[string]string{"scope keeps the request narrow": r.yaml, "without scope": r.without(t, "scope")} {
		run(t, name, func(t *testing.T) {
			w, v := h.start(t, yaml)
			gwtest.Must(t, h.use(w, v))
			if g := v.last(); g.has("delete_repo") == (yaml == r.yaml) {
				t.Errorf("the gateway asked for %q", g.scopes)
			}
		})
	}
}

// The token reply follows Slack's reference for oauth.v2.user.access. The metadata and the errors are as other projects report them.
func testSlack(t *testing.T, r recipe) {
	const origin, appScopes = "https://mcp.slack.com", "search:read.public channels:history chat:write"
	hosted{
		slug: "slack", url: origin + "/mcp", scope: "chat:write", metadataURL: origin + "/.well-known/oauth-protected-resource",
		metadata: object{"resource": origin, "authorization_servers": []string{origin}, "scopes_supported": strings.Fields(appScopes + " files:write")},
		vendor: func() *vendor {
			return &vendor{
				discovery: origin + "/.well-known/oauth-authorization-server",
				metadata: object{
					"issuer": origin, "authorization_endpoint": "https://slack.com/oauth/v2_user/authorize",
					"token_endpoint":                   "https://slack.com/api/oauth.v2.user.access",
					"code_challenge_methods_supported": []string{"S256"}, "token_endpoint_auth_methods_supported": []string{"client_secret_post"},
				},
				ownErrors: map[string]string{"invalid_client": "bad_client_secret", "authorization_code": "invalid_code", "refresh_token": "invalid_refresh_token"},
				refuse:    func(g *grant) string { return when(len(g.scopes) == 0 || !g.only(appScopes), "invalid_scope") },
				offline:   always, rotates: true,
				reply: func(g *grant) object {
					return object{"ok": true, "token_type": "user", "expires_in": 12 * 3600, "scope": strings.Join(g.scopes, ","), "team": object{"id": "T1"}}
				},
			}
		},
	}.test(t, r, map[string]string{"client_secret": "failed at the token request", "scope": "invalid_scope"})
}

// Google's servers name their issuer with a slash that the issuer itself lacks, and ask for a token only at a tool call,
// as other projects report. Here ana has consented before, so only a new consent page brings a refresh token.
func testGoogle(t *testing.T, r recipe) {
	const issuer, origin, scope = "https://accounts.google.com", "https://bigquery.googleapis.com", "https://www.googleapis.com/auth/bigquery"
	hosted{
		slug: "bigquery", url: origin + "/mcp", scope: scope, late: true, metadataURL: origin + "/.well-known/oauth-protected-resource/mcp",
		metadata: object{"resource": origin + "/mcp", "authorization_servers": []string{issuer + "/"}},
		vendor: func() *vendor {
			return &vendor{
				discovery: issuer + "/.well-known/oauth-authorization-server",
				metadata: object{
					"issuer": issuer, "authorization_endpoint": issuer + "/o/oauth2/v2/auth", "token_endpoint": "https://oauth2.googleapis.com/token",
					"code_challenge_methods_supported": []string{"plain", "S256"},
				},
				refuse: func(g *grant) string {
					return cmp.Or(when(len(g.scopes) == 0, "invalid_request"), when(!g.only("openid email profile "+scope), "invalid_scope"))
				},
				offline: func(g *grant) bool {
					return g.asked.Get("access_type") == "offline" && g.asked.Get("prompt") == "consent"
				},
				reply: func(*grant) object { return object{"expires_in": 3599} },
			}
		},
	}.test(t, r, map[string]string{"client_secret": "failed at the token request", "access_type": "first refresh", "prompt": "first refresh"})
}

func testEntraServer(t *testing.T, r recipe) {
	h := hosted{
		slug: "reports", url: "https://reports.example.com/mcp", scope: "api://reports/access_as_user",
		vendor: func() *vendor { return entra(2, "reports", "access_as_user") },
	}
	h.test(t, r, map[string]string{
		"issuer": "failed at https://reports.example.com/authorize", "client_secret": "failed at the token request", "scope": "invalid_scope", "resource": "invalid_target",
		"code_challenge_methods_supported": "PKCE", "authorization_params": "access_denied",
	})
	run(t, "a refresh that needs the user brings a new link", func(t *testing.T) {
		w, v := h.start(t, r.yaml)
		gwtest.Must(t, h.use(w, v))
		w.locked(func() { v.demoted = true })
		w.Call("reports", anaKey, "echo").Want(200, "/oauth/connect?link=")
	})
	run(t, "as the gateway", func(t *testing.T) {
		h := h
		h.scope = "api://reports/.default"
		w, v := h.start(t, r.yaml)
		for range 2 {
			w.Call("reports-batch", anaKey, "echo").Want(200, "called echo")
			v.each(expire)
		}
	})
}

// The second gateway is a real one, so its loopback URL replaces the recipe's.
func testAnotherGateway(t *testing.T, r recipe) {
	upstream, w := gwtest.NewUpstream(t, nil), newWorld(t)
	inner := gwtest.Start(t, fmt.Sprintf(`
users: {ana: {email: ana@example.com}}
api_keys: [{name: laptop, key: %s, user: ana}]
servers: {wiki: {url: %q}}`, anaKey, upstream.URL))
	const origin = "https://mcp.team.example.com"
	if !strings.Contains(r.yaml, origin) {
		t.Fatalf("the recipe does not name %s", origin)
	}
	w.start(strings.Replace(r.yaml, origin, inner.URL, 1))
	link := linkPattern.FindString(w.Call("team", anaKey, "echo").Want(200, "/oauth/connect?link=").Body)
	upstream.WantSeen(0)
	w.browse(link, "ana").Shows(200, "team is connected")
	w.Call("team", anaKey, "echo").Want(200, "called echo")
}
