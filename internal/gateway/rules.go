package gateway

import (
	"cmp"
	"context"
	"errors"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/access/approvals"
	"github.com/mcpgw/mcpgw/internal/access/policy"
	"github.com/mcpgw/mcpgw/internal/access/rules"
	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// approvalState is the requestState, and the name of the question, with which a client is sent to an approval's page.
const approvalState = "mcpgw-approval"

// judge asks each rule about a call.
func (g *Gateway) judge(ctx context.Context, d *destination, named []policy.Rule, arguments jsontext.Value) (*rules.Call, rules.Verdicts, error) {
	if len(arguments) == 0 || arguments.Kind() == 'n' {
		arguments = jsontext.Value("{}")
	}
	call := &rules.Call{
		Caller: d.caller, Server: d.slug, Tool: d.tool, Arguments: arguments, History: rules.History{Config: d.snap.cfg, DB: g.db},
		Annotations: func(ctx context.Context) (jsontext.Value, error) {
			tool, err := d.guard.Definition(ctx, d.tool)
			if tool == nil {
				return nil, err
			}
			return rpc.ParseObject(tool.Definition).Object("annotations").Raw(), nil
		},
	}
	verdicts, err := call.Judge(ctx, named)
	return call, verdicts, err
}

// ruled is a call that rules decide.
type ruled struct {
	g     *Gateway
	x     *telemetry.Exchange
	d     *destination
	m     *message
	v     *verdict
	named []policy.Rule

	approval *approvals.Approval // once a rule has asked for one
	logged   bool
}

// decide applies the rules and, if they let the call pass, pays for it. Otherwise the gateway answers in the server's place.
func (c *ruled) decide(ctx context.Context) error {
	err := c.clear(ctx)
	// A modern call is bridged if it may go on in another request, or goes on from the gateway's own question.
	if follow := err == nil && c.m.modern && (c.approval != nil || c.state() == approvalState); !follow && !isHeld(err) {
		return err
	}
	c.record(err)
	c.v.instead = func(ctx context.Context, r *bridge.Request, out bridge.Sink) (rpc.Object, error) {
		if r.Params.String("requestState") == approvalState {
			if refusal.Is(err, refusal.NotApproved) && r.Params.Object("inputResponses").Object(approvalState).String("action") == "accept" {
				err = c.await(ctx, err)
				c.record(err)
			}
			r = r.For(r.Method, r.Params.With("requestState", nil).With("inputResponses", nil))
		} else if refusal.Is(err, refusal.NotApproved) && r.Client.OpensLinks() {
			return bridge.LinkQuestion(approvalState, c.link(), "This call to "+c.d.tool+" needs approval."), nil
		}
		if isHeld(err) {
			if !r.Client.Modern && rpc.ParseObject(c.m.Params).Has("task") { // its client takes only a task or an error
				return nil, rpc.Errorf(rpc.CodeInvalidParams, "%s", refusal.From(err).Description)
			}
			return bridge.TextResult(refusal.From(err).Description, true), nil
		} else if err != nil {
			return nil, err
		}
		return c.run(ctx, r, out)
	}
	return nil
}

func isHeld(err error) bool {
	return refusal.Is(err, refusal.RuleDenied) || refusal.Is(err, refusal.NotApproved)
}

// record tells the logs whether and why the call is held back, without the words for the caller, which can hold a link or a key's name.
func (c *ruled) record(held error) {
	if c.x.Refusal = nil; !isHeld(held) {
		return
	}
	r, text := refusal.From(held), "A rule or an approver has stopped the call"
	if r.Reason == refusal.NotApproved {
		text = "The call waits for approval"
	}
	c.x.Refusal = refusal.New(r.Reason, text, r.Cause)
}

func (c *ruled) state() string { return rpc.ParseObject(c.m.Params).String("requestState") }

func (c *ruled) link() string { return c.d.snap.cfg.PublicURL + c.approval.Link() }

// clear returns nil if the call may be sent now. It has then been paid for, and its approval is spent.
func (c *ruled) clear(ctx context.Context) error {
	arguments, err := c.m.Arguments()
	if err != nil {
		return rules.Unclear(err)
	}
	call, verdicts, err := c.g.judge(ctx, c.d, c.named, arguments)
	if err != nil {
		return err
	}
	c.log(ctx, verdicts)
	if denied := verdicts.That(config.ThenDeny); denied != nil {
		return refusal.New(refusal.RuleDenied, denied[0].Says(), errors.New(denied[0].Name()))
	}
	asked := verdicts.That(config.ThenAsk)
	if c.approval = nil; asked == nil {
		return c.g.spend(ctx, c.d, c.m, c.v)
	}
	if err := c.claim(c.audited(ctx), call, asked); err != nil {
		return err
	}
	if err := c.g.spend(ctx, c.d, c.m, c.v); err != nil {
		return cmp.Or(c.d.snap.approvals.GiveBack(ctx, c.approval), err)
	}
	c.d.snap.approvals.Used(c.audited(ctx), c.approval)
	return nil
}

func (c *ruled) audited(ctx context.Context) context.Context {
	return httpapi.WithVisit(ctx, &c.x.Visit)
}

func (c *ruled) log(ctx context.Context, verdicts rules.Verdicts) {
	for _, v := range verdicts {
		if !v.Holds || v.Then == config.ThenAsk || v.Then == config.ThenLog && c.logged {
			continue
		}
		e := httpapi.Event(c.audited(ctx), audit.RuleMatched, c.d.tool, v.Name()+": "+v.Then)
		if e.Server = c.d.slug; v.Err != nil {
			e.Detail += ", since it could not be evaluated"
		}
		c.g.audit.Record(e)
	}
	c.logged = true
}

// claim spends the call's approval, or says what the call waits for.
func (c *ruled) claim(ctx context.Context, call *rules.Call, asked rules.Verdicts) (err error) {
	request := &approvals.Request{
		Caller: c.d.caller, Server: c.d.slug, Tool: c.d.tool, State: c.state(),
		Answers: rpc.ParseObject(c.m.Params).Has("inputResponses"),
		Client:  func() string { return c.client(ctx) },
	}
	var text []string
	for _, v := range asked {
		request.Needs, text = append(request.Needs, approvals.Need{Approvers: v.Approvers, Message: v.Message}), append(text, v.Message)
	}
	if request.Arguments, err = call.Canonical(); err != nil {
		return err
	}
	if c.approval, err = c.d.snap.approvals.Claim(ctx, request); err != nil || c.approval.Status == approvals.Allowed {
		return err
	} else if c.approval.Status == approvals.Denied {
		return refusal.Newf(refusal.RuleDenied, "A person has refused this call. Do not try it again.")
	}
	ask := "Ask the user to open this link in their browser:"
	if c.approval.ForOthers() {
		ask = "Someone other than the user must give it. Show the user this link, which they can pass on:"
	}
	return refusal.Newf(refusal.NotApproved, "%s", strings.TrimSpace(strings.Join(text, " ")+" This call needs approval, and has not been made. "+
		ask+"\n\n"+c.link()+"\n\nOnce it is allowed, make the same call again with the same arguments."))
}

// client names what the call came through. A client that registered itself chose its own name.
func (c *ruled) client(ctx context.Context) string {
	who := c.d.caller
	if who.InConsole {
		return "The console"
	} else if who.GrantID != "" {
		if grant, _ := c.d.snap.auth.Grants.Get(ctx, who.GrantID); grant != nil && grant.ClientName != "" {
			return "An app that calls itself " + grant.ClientName
		}
	}
	if who.Key != nil {
		return "The API key " + who.Key.Name
	} else if id := who.Claims.String("client_id", "azp", "appid", "cid"); id != "" {
		return "The client " + id
	}
	return "A client that did not name itself"
}

// await gives the person time to answer, and then decides again. Under another config, that is left to the next request.
func (c *ruled) await(ctx context.Context, held error) error {
	waiting, cancel := context.WithTimeout(ctx, min(bridge.LinkWait, c.d.Timeout/2))
	defer cancel()
	if c.d.snap.approvals.Await(waiting, c.approval); c.g.snapshot.Load() != c.d.snap || ctx.Err() != nil {
		return cmp.Or(context.Cause(ctx), held)
	}
	if _, err := c.g.allow(ctx, c.d); err != nil {
		return err
	}
	return c.clear(ctx)
}

// run makes an approved call. If the server wants input before it acts, the approval also covers the request that brings it.
func (c *ruled) run(ctx context.Context, r *bridge.Request, out bridge.Sink) (rpc.Object, error) {
	result, err := c.d.backend()(ctx, r, out)
	if err == nil && c.approval != nil && r.Client.Modern && bridge.NeedsInput(result) && !c.d.server.bridged.Resumes(r.For(r.Method, result)) {
		err = c.d.snap.approvals.Continue(ctx, c.approval, result.String("requestState"))
	}
	return result, err
}
