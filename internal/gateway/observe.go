package gateway

import (
	"cmp"
	"net/http"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/authn"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
)

// finish logs, counts, traces and audits a request.
func (g *Gateway) finish(x *exchange) {
	if x.status == 0 {
		x.status = statusClientGone
	}
	if x.streams != nil {
		x.streams.Streams.Dec()
	}
	now, counters := time.Now(), g.unrouted
	g.logRequest(x, now)
	if c := x.call; c != nil {
		counters = c.counters(g)
		if !c.handedOver { // or it is counted at the replica that received it
			counters.Observe(x.summary(now), now.Sub(x.began), c.listens())
		}
		if g.tracer != nil {
			if c.span == nil { // it was refused before its message was read
				_, c.span = g.tracer.Start(c.request.Context(), c.request, &c.envelope, x.began)
			}
			c.span.End(clip(c.slug), x.visit.RequestID, x.status, x.refused)
		}
	}
	if x.refused != nil && (x.call == nil || !x.call.handedOver) {
		counters.Refused(x.refused.Reason)
		if x.call == nil || x.call.refused == nil { // a subcall's refusal is the outer request's too
			g.auditRefusal(x)
		}
	}
}

// counters keeps a name that a stranger made up out of the labels.
func (c *call) counters(g *Gateway) *telemetry.Server {
	if s := c.snap.server(c.slug); s != nil {
		return s.counters
	}
	return g.unrouted
}

func (x *exchange) summary(now time.Time) *telemetry.Call {
	c := x.call
	summary := &telemetry.Call{
		Time: now, Server: detach(c.slug), Method: detach(cmp.Or(c.envelope.Method, c.request.Method)), Tool: detach(c.tool()),
		Status: x.status, DurationMS: float64(now.Sub(x.began).Microseconds()) / 1000, RequestID: x.visit.RequestID,
	}
	if who := x.visit.Caller; who != nil {
		summary.User, summary.Workspace = who.Name, who.Workspace
	}
	if x.refused != nil {
		summary.Reason, summary.Error = x.refused.Reason, x.refused.Description
	}
	return summary
}

// detach clips text that is to be kept, and lets go of the rest of it.
func detach(s string) string {
	if clipped := clip(s); len(clipped) < len(s) {
		return strings.Clone(clipped)
	}
	return s
}

// auditRefusal records a credential that was presented and refused.
func (g *Gateway) auditRefusal(x *exchange) {
	r := x.refused
	status := r.Reason.Kind().Status
	aboutCredential := status == http.StatusUnauthorized || status == http.StatusForbidden || r.Reason == refusal.TooManyFailures
	if !aboutCredential || r.Reason == refusal.MissingCredential || r.Reason == refusal.BadHost || r.Reason == refusal.BadOrigin || r.Reason == refusal.BadPassword {
		return
	}
	credential, _ := authn.Credential(x.request.Header)
	if c := x.call; c != nil && c.snap.servers[c.slug] != nil && c.snap.servers[c.slug].JWTValidation != nil {
		if token := x.request.Header.Get(c.snap.servers[c.slug].JWTValidation.HeaderKey); token != "" {
			credential = token[strings.LastIndexByte(token, ' ')+1:]
		}
	}
	e := httpapi.Event(httpapi.WithVisit(x.request, &x.visit).Context(), audit.CredentialRefused, secret.Mask(credential), string(r.Reason)+": "+r.Error())
	if x.call != nil {
		e.Server = x.call.slug
	}
	g.audit.Record(e)
}
