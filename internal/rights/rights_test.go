package rights

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
)

var servers = []*config.Server{
	{Slug: "a", Workspaces: []string{"*"}, Accept: []string{config.AcceptAPIKey, config.AcceptOAuth, config.AcceptJWT}},
	{Slug: "b", Workspaces: []string{"*"}, Accept: []string{config.AcceptAPIKey, config.AcceptOAuth, config.AcceptJWT}},
	{Slug: "ops", Workspaces: []string{"ops"}, Accept: []string{config.AcceptAPIKey, config.AcceptOAuth, config.AcceptJWT}},
	{Slug: "people", Workspaces: []string{"*"}, Accept: []string{config.AcceptOAuth}},
}

func pick[T any](random *rand.Rand, options ...T) T {
	return options[min(random.IntN(len(options)), random.IntN(len(options)))]
}

func randomRights(random *rand.Rand) Rights {
	way := pick(random, config.AcceptAPIKey, config.AcceptJWT)
	r := Rights{
		Workspace: pick(random, "eng", "eng", "ops", "lab"), Organisation: "acme", Confined: way == config.AcceptJWT,
		Role:     pick(random, config.RoleAgent, config.RoleAdmin, config.RoleSecurity, config.RoleAuditor),
		Scopes:   pick(random, []string{config.ScopeInvoke}, []string{ScopeRead}, []string{config.ScopeInvoke, "logs.list"}, []string{}),
		Servers:  pick(random, nil, nil, []string{"a"}, []string{"*"}, []string{}),
		Resource: pick(random, "", "", "", "a", AnyRoute, config.AllServers),
		Expires:  pick(random, time.Time{}, time.Unix(1, 0), time.Unix(2, 0)),
		Way:      pick(random, way, config.AcceptOAuth), Via: pick(random, []string{way}, nil),
		Account: pick(random, Account{}, Account{}, Account{AccountID: "k", Tools: &config.ToolPolicy{}}, Account{AccountID: "l", RateLimits: []config.Limit{{}}}),
	}
	if r.Workspace == "lab" {
		r.Organisation = "other"
	}
	return r
}

// deeds lists what the rights can do, in whichever way they are presented.
func deeds(r *Rights) (all []string) {
	for _, s := range servers {
		for _, route := range []string{s.Slug, config.AllServers} {
			if r.As(config.AcceptOAuth).MayUse(Place{Server: s, Route: route}) != nil {
				continue
			}
			if all = append(all, s.Slug+" at "+route); !r.ReadOnly() {
				all = append(all, s.Slug+" to write")
			}
		}
	}
	cfg := &config.Config{Workspaces: map[string]*config.Workspace{"eng": {Organisation: "acme"}, "ops": {Organisation: "acme"}, "lab": {Organisation: "other"}}}
	for _, need := range []Need{{Permission: Administer}, {Permission: KillSwitch}, {Permission: ViewAudit, Scope: "logs.list"}} {
		reach, _ := r.Reach(need)
		for _, workspace := range []string{"", "eng", "ops", "lab"} {
			if reach.Includes(cfg, workspace) {
				all = append(all, string(need.Permission)+" in "+workspace)
			}
		}
	}
	return all
}

func TestNarrowNeverWidens(t *testing.T) {
	random, narrowed := rand.New(rand.NewPCG(1, 2)), 0
	for range 200_000 {
		r := randomRights(random)
		got, err := r.Narrow(randomRights(random))
		if err != nil {
			if deeds(&got) != nil {
				t.Fatalf("a refusal came with the rights %+v", got)
			}
			continue
		}
		narrowed++
		held := deeds(&r)
		if r.Can(Administer) { // which holds the workspaces of its reach, and every kind of credential
			everywhere := r
			everywhere.Workspace, everywhere.Via = "ops", nil
			held = append(held, deeds(&everywhere)...)
		}
		switch i := slices.IndexFunc(deeds(&got), func(deed string) bool { return !slices.Contains(held, deed) }); {
		case i >= 0:
			t.Fatalf("%+v\ngave %+v,\nwhich can %s", r, got, deeds(&got)[i])
		case !r.Expires.IsZero() && (got.Expires.IsZero() || got.Expires.After(r.Expires)), r.restricts() && got.AccountID != r.AccountID:
			t.Fatalf("%+v\ngave %+v,\nwhich lasts longer or leaves its account", r, got)
		case r.Confined && got.Organisation != r.Organisation:
			t.Fatalf("%+v\ngave %+v,\nwhich is in another organisation", r, got)
		}
	}
	if narrowed < 5000 {
		t.Errorf("only %d pairs were let through", narrowed)
	}
}

func TestRightsCoverThemselves(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	for range 5000 {
		r := randomRights(random)
		if err := r.Covers(&r); err != nil {
			t.Fatalf("%+v: %v", r, err)
		}
	}
}

func TestRightsDoNotCoverWhatIsFreeOfTheirKind(t *testing.T) {
	key := Rights{Role: config.RoleAgent, Via: []string{config.AcceptAPIKey}}
	if key.Covers(&Rights{Role: config.RoleAgent}) == nil {
		t.Error("a key covers a password")
	}
}

func TestASignInMeetsRulesThatWereWrittenForAccessTokens(t *testing.T) {
	set := func(text string) claims.Set {
		s, _ := claims.Parse([]byte(text))
		return s
	}
	for name, c := range map[string]struct {
		claim string
		given Given
		want  bool
	}{
		"a scope that was granted":             {"scp", Given{Scopes: []string{"openid", "mcp.invoke"}}, true},
		"a scope that was not":                 {"scp", Given{Scopes: []string{"openid"}}, false},
		"a scope in the access token":          {"scp", Given{Access: set(`{"aud":"api","scp":"mcp.invoke"}`)}, true},
		"a scope that the token lacks":         {"scp", Given{Access: set(`{"aud":"api"}`), Scopes: []string{"mcp.invoke"}}, false},
		"a scope at another API":               {"scp", Given{Access: set(`{"aud":"other","scp":"mcp.invoke"}`)}, false},
		"a claim in the access token":          {"permissions", Given{Access: set(`{"aud":"api","permissions":["mcp.invoke"]}`)}, true},
		"a claim that userinfo has outdated":   {"groups", Given{Access: set(`{"aud":"api","groups":["mcp.invoke"]}`)}, false},
		"the gateway's own scope":              {"scope", Given{}, true},
		"that, where the provider withheld it": {"scope", Given{Asked: true}, false},
	} {
		s := &config.Server{JWTValidation: &config.JWTValidation{ClaimValues: claims.Rules{
			"aud": {Values: []string{"api"}}, c.claim: {Values: []string{"mcp.invoke"}, MatchType: claims.Contains},
		}}}
		r := &Rights{Claims: set(`{"aud":"gateway","groups":[],"scope":"mcp.invoke"}`), Given: &c.given}
		if err := r.checkSignedIn(s); (err == nil) != c.want {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
