package gateway

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/grants"
	"github.com/mcpgw/mcpgw/internal/inbound/idp"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/operate/diagnosis"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/serverauth"
)

const doctorTimeout = 30 * time.Second

// Doctor tries each layer live: of the gateway itself, and of one server or, if only is empty, of all.
func (g *Gateway) Doctor(ctx context.Context, only string) (*diagnosis.Report, error) {
	snap := g.snapshot.Load()
	slugs := slices.Sorted(maps.Keys(snap.servers))
	if only != "" && snap.servers[only] == nil {
		return nil, unknownServer(only)
	} else if only != "" {
		slugs = []string{only}
	}
	lists := make([]diagnosis.List, 1+len(slugs))
	var group errgroup.Group
	group.SetLimit(8)
	for i := range lists {
		group.Go(func() error {
			ctx, cancel := context.WithTimeoutCause(ctx, doctorTimeout, fmt.Errorf("there was no answer within %s", doctorTimeout))
			defer cancel()
			if i == 0 {
				g.examineGateway(ctx, snap, &lists[0])
			} else {
				snap.examineServer(ctx, snap.servers[slugs[i-1]], &lists[i])
			}
			return nil
		})
	}
	_ = group.Wait() // no check returns an error
	var checks []diagnosis.Check
	for _, list := range lists {
		checks = append(checks, list.Checks...)
	}
	return diagnosis.NewReport(checks), nil
}

func (g *Gateway) examineGateway(ctx context.Context, snap *snapshot, l *diagnosis.List) {
	cfg := snap.cfg
	l.Subject = "gateway"
	if err := g.metrics.ReloadError(); err != nil {
		l.Add("config", diagnosis.Failed, "the file was not reloaded, and an older config is in force: "+err.Error(), "Correct the file. "+newVariableAdvice)
	}
	for _, warning := range cfg.Warnings {
		l.Add("config", diagnosis.Warning, strings.Replace(warning.String(), "warning: ", "", 1), "")
	}
	where := "the embedded store in " + cfg.DataDir
	if g.db.Shared() {
		where = "Redis"
	}
	l.Result("store", where+" can be written", store.NewTable[time.Time](g.db, store.Meta).Put(ctx, "doctor", new(time.Now())), refusal.StoreUnavailable.Kind().Remedy)
	if redis, ok := g.db.Backend.(*store.Redis); ok {
		advice, err := redis.Advice(ctx)
		if err != nil {
			advice = []string{"its settings cannot be read: " + err.Error()}
		}
		for _, text := range advice {
			l.Add("Redis", diagnosis.Warning, text, "")
		}
	}
	_, signing := g.signer.Keys()
	l.PublicURL(ctx, cfg, signing, g.serving.Load())
	for _, name := range slices.Sorted(maps.Keys(cfg.Organisations)) {
		examineValidator(ctx, snap.auth.OrganisationValidator(name), "jwt_validation of "+name, l)
	}
	if cfg.ExternalAuth != nil {
		snap.examineSignIn(ctx, grants.GlobalProvider, l)
	}
}

func examineValidator(ctx context.Context, v *idp.Validator, name string, l *diagnosis.List) {
	if v != nil {
		detail, err := v.Probe(ctx)
		l.Result(name, detail, err, "Check jwksUri, issuer or introspectEndpoint, letter for letter, and that the gateway can reach it.")
	}
}

func (s *snapshot) examineSignIn(ctx context.Context, block string, l *diagnosis.List) {
	detail, err := s.signIn.Probe(ctx, block)
	l.Result("single sign-on", detail, err, "Check issuer and client_id in external_auth_config, and that the gateway can reach the provider.")
}

func (s *snapshot) examineServer(ctx context.Context, srv *server, l *diagnosis.List) {
	l.Subject = srv.Slug
	examineValidator(ctx, s.auth.ServerValidator(srv.Slug), "jwt_validation", l)
	if srv.ExternalAuth != nil {
		s.examineSignIn(ctx, srv.Slug, l)
	}
	remote := srv.URL != config.DemoURL && srv.Transport != config.TransportStdio
	if remote && (!l.Network(ctx, srv.client.URL, srv.TLS) || !srv.examinePath(ctx, l)) {
		return
	}
	who := operator(s.cfg)
	if source, ok := srv.client.Source.(*serverauth.OAuth); ok {
		detail, err := source.Probe(ctx)
		l.Result("OAuth discovery", detail, err, "Change the server's oauth_metadata as the message says.")
	} else if srv.AuthType == config.AuthClientCredentials {
		_, err := srv.client.Source.Credential(ctx, who)
		if !l.Result("token", "the token endpoint gave a token", err, "Check client_id, client_secret, token_endpoint and scope in client_credentials.") {
			return
		}
	}
	if srv.AuthType == config.AuthOAuthAuto || srv.AuthType == config.AuthTokenExchange || srv.Identity != nil && srv.Identity.Method == config.IdentityBearer {
		l.Add(rpc.ToolsList, diagnosis.Skipped, "the server is called with a user's own token; mcpgw explain tries one", "")
		return
	}
	tools, err := bridge.ListAll(ctx, srv.backend, &bridge.Request{Caller: who, Header: http.Header{}, Method: rpc.ToolsList})
	remedy := "Check that url is the server's MCP endpoint. For a server of the old HTTP+SSE kind, set transport: sse."
	if refusal.Is(err, refusal.UpstreamAuth) {
		remedy = "Check the server's headers, or its scope and audience. If users sign in to it, set auth_type: oauth_auto."
	} else if srv.Transport == config.TransportStdio {
		remedy = "Run the command by hand, with only PATH, HOME and its env set. What it wrote to stderr is in the gateway's log."
	}
	l.Result(rpc.ToolsList, fmt.Sprintf("%d tool(s)", len(tools)), err, remedy)
}

// examinePath finds the commonest mistake: the server's site in place of its endpoint. It sends no credential.
func (s *server) examinePath(ctx context.Context, l *diagnosis.List) bool {
	isEndpoint := func(path string) bool {
		target := *s.client.URL
		target.Path, target.RawPath = path, ""
		r, err := http.NewRequestWithContext(ctx, http.MethodPost, target.String(), strings.NewReader(`{"jsonrpc":"2.0","id":1,"method":"ping"}`))
		if err != nil {
			return false
		}
		r.Header = http.Header{"Content-Type": {"application/json"}, "Accept": {"application/json, text/event-stream"}}
		resp, err := s.client.Transport.RoundTrip(r)
		if err != nil {
			return false
		}
		defer relay.Discard(resp)
		if resp.StatusCode == http.StatusNotFound || resp.StatusCode == http.StatusMethodNotAllowed { // a modern server has no ping, and says so in JSON-RPC
			body, _, _ := relay.Peek(resp, 4096)
			_, err := rpc.Parse(body)
			return err == nil
		}
		return resp.StatusCode != http.StatusOK || !strings.HasPrefix(resp.Header.Get("Content-Type"), "text/") || rpc.IsEventStream(resp.Header.Get("Content-Type"))
	}
	if s.Transport != config.TransportHTTP || isEndpoint(s.client.URL.Path) || !isEndpoint(strings.TrimSuffix(s.client.URL.Path, "/")+"/mcp") {
		return true
	}
	return l.Result("endpoint", "", errors.New("url is not an MCP endpoint, but there is one at /mcp below it"), "Add /mcp to the end of url.")
}
