package gwtest

import (
	"fmt"
	"net/http"
	"net/url"
	"testing"
)

// HostedToken is the access token that a server from NewHosted gives out.
const HostedToken = "hosted-access-token-0123456789"

// NewHosted serves Tools("echo") at /mcp behind an authorization server of its own, which consents at once.
// Without registers, it offers no dynamic client registration.
func NewHosted(t testing.TB, registers bool) *Upstream {
	return NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		base := "http://" + r.Host
		w.Header().Set("Content-Type", "application/json")
		switch r.URL.Path {
		case "/.well-known/oauth-protected-resource/mcp":
			fmt.Fprintf(w, `{"resource":"%[1]s/mcp","authorization_servers":["%[1]s"]}`, base)
		case "/.well-known/oauth-authorization-server":
			fmt.Fprintf(w, `{"issuer":"%[1]s","authorization_endpoint":"%[1]s/authorize","token_endpoint":"%[1]s/token","revocation_endpoint":"%[1]s/revoke",`, base)
			if registers {
				fmt.Fprintf(w, `"registration_endpoint":"%s/register",`, base)
			}
			fmt.Fprint(w, `"code_challenge_methods_supported":["S256"]}`)
		case "/register":
			w.WriteHeader(http.StatusCreated)
			fmt.Fprint(w, `{"client_id":"gateway"}`)
		case "/authorize":
			back := url.Values{"code": {"code"}, "state": {r.FormValue("state")}}
			http.Redirect(w, r, r.FormValue("redirect_uri")+"?"+back.Encode(), http.StatusSeeOther)
		case "/token":
			fmt.Fprintf(w, `{"access_token":%q,"token_type":"Bearer","expires_in":3600}`, HostedToken)
		case "/revoke":
		case "/mcp":
			if r.Header.Get("Authorization") == "Bearer "+HostedToken {
				Tools("echo")(w, r)
				return
			}
			w.Header().Set("WWW-Authenticate", `Bearer resource_metadata="`+base+`/.well-known/oauth-protected-resource/mcp"`)
			w.WriteHeader(http.StatusUnauthorized)
		default:
			http.NotFound(w, r)
		}
	})
}

// ConnectInConsole signs in to the console with a user's API key, and connects the user to a server from NewHosted.
func (c *Client) ConnectInConsole(server, key string) {
	c.T.Helper()
	page := NewBrowser(c.T).Open(c.URL+"/console").Submit("password", key).Shows(http.StatusOK, "My servers")
	page = page.browser.Post(c.URL, c.URL+"/console", url.Values{"csrf": page.Forms[0].Fields["csrf"], "action": {"connect"}, "server": {server}})
	page.Approve("", key)
	c.Call(server, key, "echo").Want(http.StatusOK, "called echo")
}
