package authn

import (
	"context"
	"net/http"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
)

// RefusalEvent returns the audit event for a credential that was presented and refused, or false if r is about something else.
// server is empty on routes other than the MCP ones.
func (a *Authenticator) RefusalEvent(ctx context.Context, h http.Header, server string, r *refusal.Refusal) (audit.Event, bool) {
	status := r.Reason.Kind().Status
	aboutCredential := status == http.StatusUnauthorized || status == http.StatusForbidden || r.Reason == refusal.TooManyFailures
	if !aboutCredential || slices.Contains([]refusal.Reason{refusal.MissingCredential, refusal.BadHost, refusal.BadOrigin, refusal.BadPassword}, r.Reason) {
		return audit.Event{}, false
	}
	credential, _ := Credential(h)
	if v := a.servers[server]; v != nil {
		if token := h.Get(v.Settings.HeaderKey); token != "" {
			credential = token[strings.LastIndexByte(token, ' ')+1:]
		}
	}
	e := httpapi.Event(ctx, audit.CredentialRefused, secret.Mask(credential), string(r.Reason)+": "+r.Error())
	e.Server = server
	return e, true
}
