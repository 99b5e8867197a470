package gateway

import (
	"cmp"
	"context"
	"maps"
	"mime"
	"net/http"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/access/limits"
	"github.com/mcpgw/mcpgw/internal/access/policy"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/grants"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// admit authenticates the caller, checks its access to the server, and works out the settings in force.
func (g *Gateway) admit(ctx context.Context, c *call) (err error) {
	address := c.visit.Address
	if c.refused != nil {
		address = "" // the outer request has answered for this credential
	}
	if c.caller, err = c.snap.authenticate(ctx, c, address); err != nil {
		return err
	}
	c.visit.Caller = c.caller
	if c.server = c.snap.server(c.slug); c.server == nil {
		return unknownServer(c.slug)
	}
	if err := g.permit(c, c.server.Server, c.caller, ""); err != nil {
		return err
	}
	if ids := c.request.Header[rpc.HeaderSession]; len(ids) > 0 && ids[0] != "" {
		if c.session, err = g.sessions.Open(ids[0], c.server.binding, c.caller.PersonID); err != nil {
			return err
		}
	}
	return c.applySettings()
}

func unknownServer(slug string) error {
	return refusal.Newf(refusal.NotFound, "There is no server named %.64q", slug)
}

// permit is the part of admit that needs neither the store nor the network.
func (g *Gateway) permit(c *call, s *config.Server, who *caller.Caller, tool string) error {
	if err := g.permitRoute(c, who, tool); err != nil {
		return err
	}
	switch {
	case !s.Serves(who.Workspace):
		return refusal.Newf(refusal.WrongWorkspace, "The server %q is not open to the workspace %q", s.Slug, who.Workspace)
	case !who.MayUse(s.Slug) && s.Slug != allServers:
		return refusal.Newf(refusal.ServerNotGranted, "The credential is not granted the server %q", s.Slug)
	}
	return nil
}

// permitRoute checks what holds for any server.
func (g *Gateway) permitRoute(c *call, who *caller.Caller, tool string) error {
	// A token of a server's own identity provider was checked by that server's rules, on whichever route it came.
	ownToken := who.Way == config.AcceptJWT && (who.Resource == c.slug || c.slug == allServers)
	if who.Resource != "" && who.Resource != grants.AnyRoute && who.Resource != c.resource && !ownToken {
		return refusal.Newf(refusal.WrongResource, "The access token was issued for another resource")
	}
	if err := g.switches.Check(who, c.slug, tool); err != nil {
		return err
	}
	switch {
	case c.workspace != "" && c.workspace != who.Workspace:
		return refusal.Newf(refusal.WrongWorkspace, "The credential is for the workspace %q, not %.64q", who.Workspace, c.workspace)
	case !who.MayInvoke():
		return refusal.Newf(refusal.MissingScope, "The credential lacks the scope %s", config.ScopeInvoke)
	case !who.Can(caller.ExecuteAgent):
		return refusal.Newf(refusal.MissingRole, "The caller's role lacks the permission %s", caller.ExecuteAgent)
	}
	return nil
}

// namedConfig returns the config in force, or nil. An id that the organisation lacks is passed over.
func namedConfig(cfg *config.Config, who *caller.Caller, h http.Header) *config.NamedConfig {
	configs, workspace := cfg.Organisations[who.Organisation].Configs, cfg.Workspaces[who.Workspace]
	if len(configs) == 0 {
		return nil
	}
	if named := configs[h.Get("X-Portkey-Config")]; named != nil && workspace.AllowConfigOverride {
		return named
	}
	return cmp.Or(configs[who.Defaults.ConfigID], configs[workspace.DefaultConfig])
}

func toolPolicy(s *config.Server, who *caller.Caller, named *config.NamedConfig) policy.Tools {
	tools := policy.Tools{Server: s.Tools, Claims: who.Claims}
	if who.Key != nil {
		tools.Key = who.Key.Tools
	}
	if named != nil {
		tools.Config = named.Tools
	}
	return tools
}

func (c *call) applySettings() (err error) {
	named := namedConfig(c.snap.cfg, c.caller, c.request.Header)
	c.tools, c.timeout = toolPolicy(c.server.Server, c.caller, named), c.server.Timeout.Std()
	if c.metadata, err = headerMetadata(c.request.Header); err != nil {
		return err
	}
	// What the operator or the provider says wins over what the caller says.
	if named != nil {
		c.timeout, c.metadata = cmp.Or(named.Timeout.Std(), c.timeout), merge(c.metadata, named.Metadata)
	}
	c.metadata = merge(c.metadata, c.caller.Defaults.Metadata)
	return nil
}

func merge(base, over map[string]string) map[string]string {
	if len(base) == 0 {
		return over
	}
	merged := maps.Clone(base)
	maps.Copy(merged, over)
	return merged
}

func headerMetadata(h http.Header) (map[string]string, error) {
	values := h["X-Portkey-Metadata"]
	if len(values) == 0 {
		return nil, nil
	}
	set, err := claims.Parse([]byte(values[0]))
	if err != nil || len(values[0]) > 4096 {
		return nil, refusal.Newf(refusal.BadRequest, "x-portkey-metadata must be a JSON object of up to 4096 bytes")
	}
	return set.Texts(), nil
}

// read reads and scans the body of a POST. Other methods send none upstream.
func (g *Gateway) read(ctx context.Context, c *call) (err error) {
	if err := c.readEnvelope(); err != nil {
		return err
	}
	// A slow body must not buy a caller the rules of a config that has been replaced since.
	if snap := g.snapshot.Load(); snap != c.snap {
		c.snap = snap
		if err := g.admit(ctx, c); err != nil {
			return err
		}
	}
	g.describe(c)
	return context.Cause(ctx)
}

func (c *call) readEnvelope() (err error) {
	r, bounds := c.request, &c.snap.cfg.Limits
	if r.Method == http.MethodGet || r.Method == http.MethodDelete {
		if r.ContentLength != 0 { // until the body is read, the server cannot notice the client leaving
			_, err = httpapi.ReadBody(r, httpapi.MaxBody, "a "+r.Method+" may have")
		}
		return err
	}
	if r.Method != http.MethodPost {
		return badMethod(c.writer.W, "GET, POST, DELETE")
	}
	if !isPlainJSON(r.Header) {
		return refusal.Newf(refusal.BadContentType, "Content-Type must be application/json, in UTF-8 and not compressed")
	}
	if c.body, err = httpapi.ReadBody(r, int64(bounds.RequestBytes), "limits.request_bytes"); err != nil {
		return err
	}
	err = c.envelope.Scan(c.body, bounds.JSONDepth)
	c.envelope.ID = slices.Clone(c.envelope.ID) // so that it does not hold on to the body
	if err != nil {
		return err
	}
	return c.envelope.CheckHeaders(r.Header)
}

// isPlainJSON refuses another charset, in which the upstream would read another message than the gateway checked.
func isPlainJSON(h http.Header) bool {
	types := h["Content-Type"]
	if encoding := h["Content-Encoding"]; len(types) != 1 || len(encoding) > 0 && encoding[0] != "identity" {
		return false
	}
	if types[0] == "application/json" {
		return true
	}
	mediaType, params, err := mime.ParseMediaType(types[0])
	charset := strings.ToLower(params["charset"])
	return err == nil && mediaType == "application/json" && (len(params) == 0 || len(params) == 1 && (charset == "utf-8" || charset == "utf8"))
}

func (c *call) prepareBill() *limits.Bill {
	if c.tool() == "" || c.slug == allServers || c.forConnect || c.unconnected {
		return nil
	}
	return limits.Prepare(&limits.Call{
		Caller: c.caller, Workspace: c.snap.cfg.Workspaces[c.caller.Workspace], Server: c.server.Server, Tool: c.tool(),
		Metadata: c.metadata, RequestBytes: len(c.body), Replay: c.snap.cfg.ReplayProtection,
	})
}

// charge spends from the limits that apply. It comes after every check that could still refuse the call.
func (g *Gateway) charge(ctx context.Context, c *call) error {
	bill := c.prepareBill()
	if bill == nil {
		return nil
	}
	if c.resumesAt != "" { // the call was paid for when it began, all but these bytes
		c.bill, c.unpaidBytes = bill, int64(len(c.body))
		return nil
	}
	if _, err := c.server.client.IdentityOf(c.caller); err != nil {
		return err
	}
	if _, err := c.server.client.Source.Credential(ctx, c.caller); refusal.Is(err, refusal.NotConnected) {
		c.unconnected = true
		return nil
	} else if err != nil {
		return err
	}
	if err := bill.Pay(ctx, g.db.Backend); err != nil {
		return err
	}
	c.bill = bill
	return nil
}

func (g *Gateway) settle(ctx context.Context, c *call) {
	if c.bill == nil {
		return
	}
	if err := c.bill.Settle(context.WithoutCancel(ctx), g.db.Backend, c.unpaidBytes+c.writer.Bytes); err != nil {
		g.log.Warn("a reply could not be counted against its token limits", "request_id", c.visit.RequestID, "error", err)
	}
}
