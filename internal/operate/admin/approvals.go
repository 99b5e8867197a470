package admin

import (
	"context"
	"time"

	"github.com/mcpgw/mcpgw/internal/access/approvals"
)

// WaitingCall describes a call that waits for approval. Its arguments are only on its page, for those whom it concerns.
type WaitingCall struct {
	ID        string    `json:"id"`
	Asked     time.Time `json:"asked"`
	Expires   time.Time `json:"expires"`
	User      string    `json:"user"`
	Workspace string    `json:"workspace"`
	Server    string    `json:"server"`
	Tool      string    `json:"tool"`
	WaitsFor  string    `json:"waits_for"` // caller or approver
	URL       string    `json:"url"`
}

// WaitingCalls lists them, oldest first.
func (s *Service) WaitingCalls(ctx context.Context, r *Reach, p Paging) (*Page[WaitingCall], error) {
	found, err := s.Approvals.Waiting(ctx, 0, func(a *approvals.Approval) bool { return r.covers(a.Workspace) })
	calls := make([]WaitingCall, len(found))
	for i, a := range found {
		waitsFor := "caller"
		if a.ForOthers() {
			waitsFor = "approver"
		}
		id := a.Asked.UTC().Format("20060102T150405.000000000Z-") + a.Nonce
		calls[i] = WaitingCall{id, a.Asked, a.Until, a.Name, a.Workspace, a.Server, a.Tool, waitsFor, s.Config.PublicURL + a.Link()}
	}
	return pageFrom(calls, p, func(c WaitingCall) string { return c.ID }), err
}
