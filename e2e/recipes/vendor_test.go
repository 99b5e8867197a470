package recipes

import (
	"cmp"
	"crypto/rand"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"golang.org/x/oauth2"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// vendor is an authorization server, which consents at once. The first fields describe how one vendor's behaves.
type vendor struct {
	discovery    string            // where the metadata is
	metadata     object            // each endpoint that it names is served
	secretInForm bool              // Basic auth is not read
	ownErrors    map[string]string // sent with status 200, by the standard code or by the kind of grant that is bad
	rotates      bool              // a refresh token works once
	refuse       func(*grant) (code string)
	refuseToken  func(g *grant, form url.Values) (code string)
	offline      func(*grant) bool // whether a reply has a refresh token
	reply        func(*grant) object
	userinfo     func(*grant) object // nil, or a nil result, refuses the token

	world   *world
	clients map[string]string // secrets by id
	grants  []*grant
	demoted bool // ana has lost her entitlement
}

type grant struct {
	user, client          string
	entitled              bool
	asked                 url.Values
	scopes                []string
	code, access, refresh string
	refreshes             int
}

func (g *grant) has(scope string) bool { return slices.Contains(g.scopes, scope) }

func (g *grant) scope() string { return strings.Join(g.scopes, " ") }

// only reports whether each scope of the grant is among those in a space-separated list.
func (g *grant) only(known string) bool {
	return !slices.ContainsFunc(g.scopes, func(scope string) bool { return !slices.Contains(strings.Fields(known), scope) })
}

// ifEntitled returns a list that has the name if the user is entitled to it.
func (g *grant) ifEntitled(name string) []string {
	if g.entitled {
		return []string{name}
	}
	return []string{}
}

func when(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}

func always(*grant) bool { return true }

func withOfflineAccess(g *grant) bool { return g.has("offline_access") }

func with(base, changes object) object {
	base = maps.Clone(base)
	maps.Copy(base, changes)
	maps.DeleteFunc(base, func(_ string, value any) bool { return value == nil || value == "" })
	return base
}

func sign(payload object) string {
	now := time.Now().Unix()
	payload = with(object{"iat": now, "exp": now + 3600, "jti": rand.Text()}, payload)
	token, _ := jose.Sign(signingKey(), claims.Set{"kid": claims.Quote("key-1")}, rpc.As[claims.Set](rpc.Raw(payload))) // cannot fail for an RSA key
	return token
}

// idToken returns "" unless openid was asked for.
func (v *vendor) idToken(g *grant, more object) string {
	usual := object{"iss": v.metadata["issuer"], "sub": "id-" + g.user, "aud": g.client, "nonce": when(g.refreshes == 0, g.asked.Get("nonce"))}
	return when(g.has("openid"), sign(with(usual, more)))
}

func (w *world) add(v *vendor) *vendor {
	v.world, v.clients = w, map[string]string{clientID: secret}
	public, _, err := jose.PublicJWK(signingKey())
	gwtest.Must(w.t, err)
	w.route(v.discovery, answer(200, v.metadata))
	for name, handler := range map[string]http.HandlerFunc{
		"authorization_endpoint": v.authorize, "token_endpoint": v.token, "registration_endpoint": v.register, "userinfo_endpoint": v.describeUser,
		"jwks_uri": answer(200, object{"keys": []any{rpc.As[rpc.Object](public).With("kid", rpc.Raw("key-1"))}}),
	} {
		if location, ok := v.metadata[name].(string); ok {
			w.route(location, handler)
		}
	}
	return v
}

func (v *vendor) register(out http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	id, issued := rand.Text(), when(gwtest.Field(body, "token_endpoint_auth_method") != "none", secret)
	v.clients[id] = issued
	answer(201, with(rpc.As[object](body), object{"client_id": id, "client_secret": issued}))(out, r)
}

func (v *vendor) authorize(out http.ResponseWriter, r *http.Request) {
	asked := r.URL.Query()
	g := &grant{user: r.Header.Get("Cookie"), client: asked.Get("client_id"), asked: asked, scopes: strings.Fields(asked.Get("scope")), code: rand.Text()}
	g.entitled = g.user == "ana" && !v.demoted
	if _, known := v.clients[g.client]; !known || asked.Get("response_type") != "code" || asked.Get("code_challenge_method") != "S256" {
		http.Error(out, "the request is not valid", http.StatusBadRequest)
		return
	}
	back := url.Values{"state": {asked.Get("state")}}
	if v.refuse != nil && v.refuse(g) != "" {
		back.Set("error", v.refuse(g))
	} else {
		back.Set("code", g.code)
		v.grants = append(v.grants, g)
	}
	if v.metadata["authorization_response_iss_parameter_supported"] == true {
		back.Set("iss", v.metadata["issuer"].(string))
	}
	http.Redirect(out, r, asked.Get("redirect_uri")+"?"+back.Encode(), http.StatusFound)
}

func (v *vendor) find(matches func(*grant) bool) *grant {
	if i := slices.IndexFunc(v.grants, matches); i >= 0 {
		return v.grants[i]
	}
	return nil
}

// redeem returns the grant of a token request, or an error code.
func (v *vendor) redeem(r *http.Request) (g *grant, code string) {
	id, sent := r.PostFormValue("client_id"), r.PostFormValue("client_secret")
	if name, password, ok := r.BasicAuth(); ok && !v.secretInForm {
		id, sent = name, password
	}
	if want, known := v.clients[id]; !known || sent != want {
		return nil, "invalid_client"
	}
	switch form := r.PostForm; form.Get("grant_type") {
	case "authorization_code":
		g = v.find(func(g *grant) bool {
			return g.code != "" && g.code == form.Get("code") && g.asked.Get("redirect_uri") == form.Get("redirect_uri") &&
				g.asked.Get("code_challenge") == oauth2.S256ChallengeFromVerifier(form.Get("code_verifier"))
		})
	case "refresh_token":
		if g = v.find(func(g *grant) bool { return g.refresh != "" && g.refresh == form.Get("refresh_token") }); g != nil {
			g.refreshes++
			g.entitled = g.entitled && !v.demoted
		}
	case "client_credentials":
		if v.refuseToken == nil {
			return nil, "unsupported_grant_type"
		}
		g = &grant{client: id, scopes: strings.Fields(form.Get("scope"))}
		v.grants = append(v.grants, g)
	}
	if g == nil || g.client != id {
		return nil, cmp.Or(v.ownErrors[r.PostForm.Get("grant_type")], "invalid_grant")
	}
	if g.code = ""; v.refuseToken != nil {
		code = v.refuseToken(g, r.PostForm)
	}
	return g, code
}

func (v *vendor) token(out http.ResponseWriter, r *http.Request) {
	g, code := v.redeem(r)
	switch {
	case code != "" && v.ownErrors != nil:
		answer(200, object{"error": cmp.Or(v.ownErrors[code], code)})(out, r)
	case code == "invalid_client":
		answer(401, object{"error": code})(out, r)
	case code != "":
		answer(400, object{"error": code})(out, r)
	default:
		reply := with(object{"access_token": rand.Text(), "token_type": "Bearer", "expires_in": 3600, "scope": g.scope()}, v.reply(g))
		if g.access = reply["access_token"].(string); v.offline(g) && (g.refreshes == 0 || v.rotates) {
			g.refresh = rand.Text()
			reply["refresh_token"] = g.refresh
		}
		answer(200, reply)(out, r)
	}
}

// bearer returns the grant whose access token a request has, or nil.
func (v *vendor) bearer(r *http.Request) *grant {
	return v.find(func(g *grant) bool { return g.access != "" && r.Header.Get("Authorization") == "Bearer "+g.access })
}

func (v *vendor) describeUser(out http.ResponseWriter, r *http.Request) {
	if g := v.bearer(r); g != nil && g.has("openid") && v.userinfo(g) != nil {
		answer(200, v.userinfo(g))(out, r)
	} else {
		answer(401, object{"error": "invalid_token"})(out, r)
	}
}

func plainUserinfo(g *grant) object {
	return object{"sub": "id-" + g.user, "email": g.user + "@example.com"}
}

// last returns a copy of the latest grant.
func (v *vendor) last() (g grant) {
	v.world.locked(func() { g = *v.grants[len(v.grants)-1] })
	return g
}

// each changes every grant.
func (v *vendor) each(change func(*grant)) {
	v.world.locked(func() {
		for _, g := range v.grants {
			change(g)
		}
	})
}

func expire(g *grant) { g.access = "" }

func revoke(g *grant) { g.access, g.refresh = "", "" }
