package diagnosis

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"strings"

	"github.com/mcpgw/mcpgw/internal/access/limits"
	"github.com/mcpgw/mcpgw/internal/access/policy"
	"github.com/mcpgw/mcpgw/internal/access/rules"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// Rehearsal is how a request fares on the request path.
type Rehearsal struct {
	Caller *caller.Caller // nil if the credential is refused
	// Admitted and Allowed are the outcomes for the server, and then for the tool.
	Admitted, Allowed error
	Bill              *limits.Bill // nil if no limit applies
	Items             policy.Items
	// Rules are those that decide calls to the tool. They have Verdicts if arguments are given.
	Rules    []policy.Rule
	Verdicts rules.Verdicts
}

// Explain says how a credential fares at each check.
func (g *Gateway) Explain(ctx context.Context, q *Question) (*Report, error) {
	if g.Config.Servers[q.Server] == nil {
		return nil, refusal.NoServer(q.Server)
	}
	r := g.explainedRequest(ctx, q)
	var steps List
	rehearsal := g.Rehearse(r, q)
	header, name, err := g.retell(r, q, rehearsal, &steps)
	if err == nil {
		report := NewReport(steps.Checks)
		report.Headers = header
		return report, nil
	}
	refused := refusal.From(err)
	kind := refused.Reason.Kind()
	steps.Add(name, Failed, refused.Error(), kind.Remedy)
	if t, err := jose.Parse(strings.TrimPrefix(q.Credential, "Bearer ")); err == nil && rehearsal.Caller == nil {
		steps.Add("the token, unverified", Skipped, fmt.Sprintf("alg %q, kid %q, iss %q, aud %q, sub %q",
			t.Header.String("alg"), t.KeyID(), t.Claims.String("iss"), t.Claims.Strings("aud"), t.Claims.String("sub")), "")
	}
	report := NewReport(steps.Checks)
	report.Status, report.Reason = kind.Status, refused.Reason
	return report, nil
}

func (g *Gateway) explainedRequest(ctx context.Context, q *Question) *http.Request {
	h := http.Header{"Content-Type": {"application/json"}, "Accept": {relay.AcceptBoth}}
	if credential := strings.TrimPrefix(q.Credential, "Bearer "); credential != "" {
		name := "Authorization"
		if v := g.Config.Servers[q.Server].JWTValidation; v != nil && !g.Auth.Accounts.LooksLikeKey(credential) {
			name = v.HeaderKey
		}
		h.Set(name, "Bearer "+credential)
	}
	for name, value := range q.Headers {
		h.Set(name, value)
	}
	return (&http.Request{Method: http.MethodPost, Header: h}).WithContext(ctx)
}

// retell notes each step that passes. It returns the headers for the upstream, or the step that refuses.
func (g *Gateway) retell(r *http.Request, q *Question, c Rehearsal, steps *List) (header http.Header, step string, err error) {
	ctx, server := r.Context(), g.Server(q.Server)
	if step, err := retellAdmission(c.Caller, server.Server, c.Admitted, steps); err != nil {
		return nil, step, err
	}
	for _, item := range []struct {
		step, name string
		check      func(string) error
	}{{"prompt policy", q.Prompt, c.Items.Prompt}, {"resource policy", q.Resource, c.Items.Resource}} {
		if item.name == "" {
			continue
		} else if err := item.check(item.name); err != nil {
			return nil, item.step, err
		}
		steps.Add(item.step, OK, item.name+" is allowed", "")
	}
	if q.Tool == "" {
		steps.Add("tool policy and limits", Skipped, "they apply to a tool; name one", "")
	} else {
		if c.Allowed != nil {
			return nil, "tool policy", c.Allowed
		}
		steps.Add("tool policy", OK, q.Tool+" is allowed", "")
		if err := retellRules(c, steps); err != nil {
			return nil, "rules", err
		}
		detail := "none applies"
		if c.Bill != nil {
			if err := c.Bill.Preview(ctx, g.Auth.DB.Backend); err != nil {
				return nil, "limits", err
			}
			detail = "there is room for the call"
		}
		steps.Add("limits", OK, detail, "")
	}
	who, err := server.Client.IdentityOf(c.Caller)
	if err != nil {
		return nil, "identity forwarding", err
	}
	credential, err := server.Client.Source.Credential(ctx, c.Caller)
	if err != nil {
		return nil, "upstream credential", err
	}
	detail := "auth_type " + server.AuthType
	if credential.Own != nil {
		detail = "the caller's own secrets"
	} else if server.Connection == config.ConnectionShared {
		detail += ", with the shared account"
	}
	steps.Add("upstream credential", OK, detail, "")
	if server.Transport == config.TransportStdio {
		detail := "no identity is forwarded"
		if who != "" {
			detail = "the caller's identity travels in _meta"
		}
		steps.Add("local command", OK, "it gets no headers; "+detail, "")
		return nil, "", nil
	}
	header, err = server.Client.Preview(&relay.Outgoing{Method: r.Method, Header: r.Header, Caller: c.Caller}, credential, who)
	return header, "upstream credential", err
}

// retellRules notes each rule's verdict. It opens and spends no approval.
func retellRules(c Rehearsal, steps *List) error {
	for _, rule := range c.Rules[len(c.Verdicts):] {
		steps.Add(rule.Name(), Skipped, "it decides by the call; give its arguments", "")
	}
	for _, v := range c.Verdicts {
		switch when := cmp.Or(v.When, "a rule without when"); {
		case v.Err != nil:
			steps.Add(v.Name(), Warning, fmt.Sprintf("%s counts as true, since it fails (%v): %s", when, v.Err, v.Then), "")
		case v.Holds:
			steps.Add(v.Name(), Warning, when+" is true: "+v.Then, "")
		default:
			steps.Add(v.Name(), OK, when+" is false", "")
		}
	}
	if denied := c.Verdicts.That(config.ThenDeny); denied != nil {
		return refusal.New(refusal.RuleDenied, denied[0].Says(), nil)
	} else if c.Verdicts.That(config.ThenAsk) != nil {
		return refusal.Newf(refusal.NotApproved, "The call needs approval")
	}
	return nil
}

// retellAdmission tells from the outcome of admission which of its checks passed. They are listed in the order in which it makes them.
func retellAdmission(who *caller.Caller, server *config.Server, err error, steps *List) (step string, _ error) {
	if who == nil || refusal.Is(err, refusal.TenantMismatch) || refusal.Is(err, refusal.NotAccepted) || refusal.Is(err, refusal.ClaimMismatch) {
		return "credential", err
	}
	steps.Add("credential", OK, fmt.Sprintf("%s %q of %s", who.Way, who.Name, who.Person.Issuer), "")
	if who.Assigned != "" {
		steps.Add("assign", OK, who.Assigned, "")
	}
	admitted, _ := who.Admission(server)
	for _, check := range []struct {
		name, detail string
		reason       refusal.Reason
	}{
		{"resource", "the credential is good for " + cmp.Or(who.Resource, "any route"), refusal.WrongResource},
		{"scope", strings.Join(who.Scopes, " "), refusal.MissingScope},
		{"role", who.Role, refusal.MissingRole},
		{"workspace", who.Workspace + ", of the organisation " + who.Organisation, refusal.WrongWorkspace},
		{"server", server.Slug + " is granted", refusal.ServerNotGranted},
		{"access", admitted, refusal.UserNotAllowed},
		{"enabled", "the server is not disabled", refusal.ServerDisabled},
		{"kill switches", "none applies", refusal.KillSwitch},
	} {
		if refusal.Is(err, check.reason) {
			return check.name, err
		}
		steps.Add(check.name, OK, check.detail, "")
	}
	return "request", err
}
