package diagnosis

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/authn"
	"github.com/mcpgw/mcpgw/internal/inbound/idp"
	"github.com/mcpgw/mcpgw/internal/inbound/signin"
	"github.com/mcpgw/mcpgw/internal/mcp/aggregate"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/serverauth"
)

const doctorTimeout = 30 * time.Second

// Server is the means to reach one server.
type Server struct {
	*config.Server
	Client  *serverauth.Client
	Backend bridge.Backend
}

// Gateway is a running gateway under one config, as doctor and explain need it.
type Gateway struct {
	Config  *config.Config
	Auth    *authn.Authenticator
	SignIn  *signin.Service
	Signer  *serverauth.Signer
	Metrics *telemetry.Metrics
	Connect *serverauth.Connector
	Serving func() bool
	// Server returns a server that Config has.
	Server func(slug string) Server
	// Rehearse takes a request down the request path, as far as the last step before anything is spent or sent.
	Rehearse func(r *http.Request, q *Question) Rehearsal
}

// Doctor tries each layer live: of the gateway itself, and of one server or, if only is empty, of all.
func (g *Gateway) Doctor(ctx context.Context, only string) (*Report, error) {
	slugs := slices.Sorted(maps.Keys(g.Config.Servers))
	if only != "" && g.Config.Servers[only] == nil {
		return nil, refusal.NoServer(only)
	} else if only != "" {
		slugs = []string{only}
	}
	lists := make([]List, 1+len(slugs))
	var group errgroup.Group
	group.SetLimit(8)
	for i := range lists {
		group.Go(func() error {
			ctx, cancel := context.WithTimeoutCause(ctx, doctorTimeout, fmt.Errorf("there was no answer within %s", doctorTimeout))
			defer cancel()
			if i == 0 {
				g.examineGateway(ctx, &lists[0])
			} else {
				g.examineServer(ctx, g.Server(slugs[i-1]), &lists[i])
			}
			return nil
		})
	}
	_ = group.Wait() // no check returns an error
	var checks []Check
	for _, list := range lists {
		checks = append(checks, list.Checks...)
	}
	return NewReport(checks), nil
}

func (g *Gateway) examineGateway(ctx context.Context, l *List) {
	cfg := g.Config
	l.Subject = "gateway"
	if err := g.Metrics.ReloadError(); err != nil {
		l.Add("config", Failed, "the file was not reloaded, and an older config is in force: "+err.Error(), "Correct the file. "+config.NewVariableAdvice)
	}
	for _, warning := range cfg.Warnings {
		l.Add("config", Warning, strings.Replace(warning.String(), "warning: ", "", 1), "")
	}
	where := "the embedded store in " + cfg.DataDir
	if g.Auth.DB.Shared() {
		where = "Redis"
	}
	l.Result("store", where+" can be written", store.NewTable[time.Time](g.Auth.DB, store.Meta).Put(ctx, "doctor", new(time.Now())), refusal.StoreUnavailable.Kind().Remedy)
	risks, err := g.Auth.DB.Risks(ctx)
	if err != nil {
		risks = []store.Risk{{Text: "its settings cannot be read: " + err.Error()}}
	}
	for _, risk := range risks {
		l.Add("Redis", Warning, risk.Text, "")
	}
	_, signing := g.Signer.Keys()
	l.PublicURL(ctx, cfg, signing, g.Serving())
	for _, name := range slices.Sorted(maps.Keys(cfg.Organisations)) {
		examineValidator(ctx, g.Auth.OrganisationValidator(name), "jwt_validation of "+name, l)
	}
	if cfg.ExternalAuth != nil {
		g.examineSignIn(ctx, rights.GlobalProvider, l)
	}
}

func examineValidator(ctx context.Context, v *idp.Validator, name string, l *List) {
	if v != nil {
		detail, err := v.Probe(ctx)
		l.Result(name, detail, err, providerRemedy(err, "Check jwksUri, issuer or introspectEndpoint, letter for letter, and that the gateway can reach it."))
	}
}

func (g *Gateway) examineSignIn(ctx context.Context, block string, l *List) {
	detail, err := g.SignIn.Probe(ctx, block)
	l.Result("single sign-on", detail, err, providerRemedy(err, "Check issuer and client_id in external_auth_config, and that the gateway can reach the provider."))
}

func providerRemedy(err error, otherwise string) string {
	if _, untrusted := errors.AsType[x509.UnknownAuthorityError](err); untrusted {
		return "The provider's certificate is from an authority that is not trusted. Add tls: {ca_file: FILE} to this block."
	}
	return otherwise
}

func (g *Gateway) examineServer(ctx context.Context, srv Server, l *List) {
	if l.Subject = srv.Slug; srv.Disabled {
		l.Add("config", Skipped, "the server is disabled", "")
		return
	}
	examineValidator(ctx, g.Auth.ServerValidator(srv.Slug), "jwt_validation", l)
	if srv.ExternalAuth != nil {
		g.examineSignIn(ctx, srv.Slug, l)
	}
	remote := srv.URL != config.DemoURL && srv.Transport != config.TransportStdio
	if remote && (!l.Network(ctx, srv.Client.URL, srv.TLS) || !srv.examinePath(ctx, l)) || !g.examineSandbox(srv, l) {
		return
	}
	who := caller.NewOperator(g.Config)
	if source := srv.Client.OAuth(); source != nil {
		detail, err := source.Probe(ctx)
		l.Result("OAuth discovery", detail, err, "Change the server's oauth_metadata as the message says.")
	} else if srv.AuthType == config.AuthClientCredentials {
		_, err := srv.Client.Source.Credential(ctx, who)
		if !l.Result("token", "the token endpoint gave a token", err, "Check client_id, client_secret, token_endpoint and scope in client_credentials.") {
			return
		}
	}
	if srv.Connection == config.ConnectionShared {
		_, err := srv.Client.Source.Credential(ctx, who)
		if refusal.Is(err, refusal.NotConnected) {
			err = fmt.Errorf("its state is %q, so nobody can use the server", g.Connect.SharedStatus(ctx)[srv.Slug])
		}
		if !l.Result("shared account", "connected", err, "Have an ADMIN connect it in the console, or by the server's connect tool.") {
			return
		}
	}
	if srv.NeedsPerson() || srv.AuthType == config.AuthTokenExchange || srv.Identity != nil && srv.Identity.Method == config.IdentityBearer {
		l.Add(rpc.ToolsList, Skipped, "the server is called with a user's own token; mcpgw explain tries one", "")
		return
	}
	r := &bridge.Request{Caller: who, Header: http.Header{}, Timeout: doctorTimeout}
	list, err := srv.Backend.List(ctx, r.Inquire(rpc.ToolsList, nil), int64(g.Config.Limits.MessageBytes))
	tools := rpc.CountItems(list["tools"])
	remedy := "Check that url is the server's MCP endpoint. For a server of the old HTTP+SSE kind, set transport: sse."
	switch {
	case refusal.Is(err, refusal.UpstreamAuth):
		remedy = "Check the server's headers, or its scope and audience. If users sign in to it, set auth_type: oauth_auto."
	case srv.Sandbox != nil:
		remedy = "If the command works by hand, add its script, interpreter and libraries to sandbox.read. A running gateway logs what it writes to stderr."
	case srv.Transport == config.TransportStdio:
		remedy = "Run the command by hand, with only PATH, HOME and its env set. What it wrote to stderr is in the gateway's log."
	}
	l.Result(rpc.ToolsList, fmt.Sprintf("%d tool(s)", tools), err, remedy)
	l.namesFit(srv.Slug, rpc.As[[]rpc.Object](list["tools"]))
}

// namesFit warns of tools whose names on /mcp are too long for a model once a client has put its own prefix before them.
func (l *List) namesFit(slug string, tools []rpc.Object) {
	const prefix = "mcp__gw__"
	var long []string
	for _, tool := range tools {
		if name := prefix + aggregate.Name(slug, tool.String("name")); len(name) > aggregate.MaxName {
			long = append(long, name)
		}
	}
	if len(long) > 0 {
		l.Add("tool names", Warning, fmt.Sprintf("on /mcp, %d will be over the %d characters that models take once a client adds its prefix, as in %q", len(long), aggregate.MaxName, long[0]),
			"Give the server a shorter name, or give clients its own URL.")
	}
}

// examinePath finds the commonest mistake: the server's site in place of its endpoint. It sends no credential.
func (s Server) examinePath(ctx context.Context, l *List) bool {
	isEndpoint := func(path string) bool {
		target := *s.Client.URL
		target.Path, target.RawPath = path, ""
		r, err := http.NewRequestWithContext(ctx, http.MethodPost, target.String(), strings.NewReader(`{"jsonrpc":"2.0","id":1,"method":"ping"}`))
		if err != nil {
			return false
		}
		r.Header = http.Header{"Content-Type": {"application/json"}, "Accept": {relay.AcceptBoth}}
		resp, err := s.Client.Transport.RoundTrip(r)
		if err != nil {
			return false
		}
		defer relay.Discard(resp)
		if resp.StatusCode == http.StatusNotFound || resp.StatusCode == http.StatusMethodNotAllowed { // a modern server has no ping, and says so in JSON-RPC
			body, _, _ := relay.Peek(ctx, resp, 4096)
			_, err := rpc.Parse(body)
			return err == nil
		}
		return resp.StatusCode != http.StatusOK || !strings.HasPrefix(resp.Header.Get("Content-Type"), "text/") || rpc.IsEventStream(resp.Header.Get("Content-Type"))
	}
	if s.Transport != config.TransportHTTP || isEndpoint(s.Client.URL.Path) || !isEndpoint(strings.TrimSuffix(s.Client.URL.Path, "/")+"/mcp") {
		return true
	}
	return l.Result("endpoint", "", errors.New("url is not an MCP endpoint, but there is one at /mcp below it"), "Add /mcp to the end of url.")
}
