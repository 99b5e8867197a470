package gwtest

import (
	"fmt"
	"net/http"
	"net/url"

	"golang.org/x/oauth2"
)

// Callback is the redirect URI of an App. It has no port, so a Browser stops there.
const Callback = "http://127.0.0.1/callback"

// App is an OAuth client of a gateway. Parameters are given as name, value, name, value, and an empty value removes one.
type App struct {
	Gateway     *Client
	ID          string
	RedirectURI string
	Verifier    string
}

// App returns a public client that the gateway knows by this id, without registering it.
func (c *Client) App(id string) *App {
	return &App{Gateway: c, ID: id, RedirectURI: Callback, Verifier: oauth2.GenerateVerifier()}
}

// RegisterApp registers a public client named "Test App".
func (c *Client) RegisterApp() *App {
	c.T.Helper()
	body := fmt.Sprintf(`{"client_name":"Test App","redirect_uris":[%q],"token_endpoint_auth_method":"none"}`, Callback)
	return c.App(c.Post("/oauth/register", "", body).Want(http.StatusCreated).Field("client_id"))
}

// SignIn registers an app, signs a user in to a server in a new browser, and returns the access token.
func (c *Client) SignIn(server, user, password string) string {
	c.T.Helper()
	return c.RegisterApp().SignIn(server, user, password).Field("access_token")
}

func encode(params ...string) string {
	values := url.Values{}
	for i := 0; i < len(params); i += 2 {
		if values.Set(params[i], params[i+1]); params[i+1] == "" {
			values.Del(params[i])
		}
	}
	return values.Encode()
}

// AuthorizeURL returns an authorization request for a server, with the state "state-1". An empty server names no resource.
func (a *App) AuthorizeURL(server string, params ...string) string {
	own := []string{
		"response_type", "code", "client_id", a.ID, "redirect_uri", a.RedirectURI, "state", "state-1",
		"code_challenge", oauth2.S256ChallengeFromVerifier(a.Verifier), "code_challenge_method", "S256",
	}
	if server != "" {
		own = append(own, "resource", a.Gateway.URL+"/"+server+"/mcp")
	}
	return a.Gateway.URL + "/oauth/authorize?" + encode(append(own, params...)...)
}

// Post posts a form with the app's client_id to one of the gateway's endpoints.
func (a *App) Post(path string, params ...string) *Reply {
	return a.Gateway.Post(path, "", encode(append([]string{"client_id", a.ID}, params...)...), "Content-Type", "application/x-www-form-urlencoded")
}

// Code returns the code in the redirect at which a browser stopped, and ends the test if there is none.
func (p *Page) Code() string {
	p.t.Helper()
	code := p.URL.Query().Get("code")
	if code == "" {
		p.t.Fatalf("there is no code at %.500s: %d %.2000s", p.URL, p.Status, p.Text)
	}
	return code
}

// Redeem trades a code for tokens.
func (a *App) Redeem(code string, params ...string) *Reply {
	own := []string{"grant_type", "authorization_code", "code", code, "code_verifier", a.Verifier, "redirect_uri", a.RedirectURI}
	return a.Post("/oauth/token", append(own, params...)...)
}

// Refresh trades a refresh token for tokens.
func (a *App) Refresh(token string, params ...string) *Reply {
	return a.Post("/oauth/token", append([]string{"grant_type", "refresh_token", "refresh_token", token}, params...)...)
}

// SignIn goes through a whole authorization in a new browser, and returns the token response. params join the request.
func (a *App) SignIn(server, user, password string, params ...string) *Reply {
	a.Gateway.T.Helper()
	code := NewBrowser(a.Gateway.T).Open(a.AuthorizeURL(server, params...)).Approve(user, password).Code()
	return a.Redeem(code).Want(http.StatusOK)
}
