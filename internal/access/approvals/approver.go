package approvals

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
)

// Approver is a person at a browser.
type Approver struct {
	*caller.Caller
	// PasswordBy is the id of whoever set the password of this sign-in through the admin API, if anyone did.
	PasswordBy string
}

// meets reports whether the person is one whose consent a rule asks for.
func (p Approver) meets(a *Approval, need Need) bool {
	if need.Approvers == nil {
		return p.Person == a.Person
	}
	same := p.Person == a.Person || a.Email != "" && strings.EqualFold(a.Email, p.Claims.String("email"))
	vouched := p.Resource == "" || p.Resource == a.Server // one server's own provider says nothing about another's approvers
	return !same && vouched && p.Organisation == a.Organisation && need.Approvers.Compile() == nil && need.Approvers.Check(p.Claims) == nil
}

// Sees reports whether the sign-in may read the call, and answer it. One by an API key may not, since agents hold keys.
func (p Approver) Sees(a *Approval) bool {
	return p.Key == nil && (p.Person == a.Person || slices.ContainsFunc(a.Needs, func(n Need) bool { return p.meets(a, n) }))
}

// IsAwaited reports whether the call waits for a consent that the person could give.
func (p Approver) IsAwaited(a *Approval) bool {
	return a.Status == Waiting && slices.ContainsFunc(a.Needs, func(n Need) bool { return n.By == "" && p.meets(a, n) })
}

// MayAllow refuses a sign-in that Sees the call, but whose password the caller has set or could set.
func (p Approver) MayAllow(a *Approval) error {
	switch {
	case !p.IsAwaited(a):
		return refusal.Newf(refusal.UserNotAllowed, "This call does not wait for you")
	case p.PasswordBy != "" && a.SetsPasswords, p.PasswordBy == a.Person.ID() && p.Person != a.Person:
		return refusal.Newf(refusal.UserNotAllowed, "The caller could have set your password through the admin API, so that password cannot approve this call")
	}
	return nil
}

func errGone() error {
	return refusal.Newf(refusal.NotFound, "This request has expired, or its call has been made")
}

// Get returns the approval that a link names.
func (b *Book) Get(ctx context.Context, id string) (*Approval, error) {
	parts := strings.Split(id, "-")
	if len(parts) != 3 || len(id) > 100 {
		return nil, errGone()
	}
	a, err := b.calls().Get(ctx, calls+parts[0]+"/"+parts[1])
	if err == nil && (a == nil || a.Nonce != parts[2]) {
		return nil, errGone()
	}
	return a, err
}

// Arguments returns those of an approval, as canonical JSON.
func (b *Book) Arguments(ctx context.Context, a *Approval) (string, error) {
	stored, err := b.arguments().Get(ctx, arguments+a.Row)
	if err != nil {
		return "", err
	} else if stored == nil {
		return "", errGone()
	}
	return stored.Text, nil
}

// Waiting lists the waiting calls that keep accepts, oldest first. A limit of 0 lists all.
func (b *Book) Waiting(ctx context.Context, limit int, keep func(*Approval) bool) ([]*Approval, error) {
	found, err := b.calls().Find(ctx, store.Query{Prefix: calls, Limit: limit}, func(a *Approval) bool { return a.Status == Waiting && keep(a) })
	list := make([]*Approval, len(found))
	for i, item := range found {
		list[i] = item.Value
	}
	slices.SortFunc(list, func(a, b *Approval) int { return cmp.Or(a.Asked.Compare(b.Asked), cmp.Compare(a.Nonce, b.Nonce)) })
	return list, err
}

// Decide records a person's answer. A call is allowed once every rule has its consent, and one refusal ends it.
func (b *Book) Decide(ctx context.Context, seen *Approval, p Approver, allow bool) (*Approval, error) {
	decided, err := b.calls().Update(ctx, calls+seen.Row, func(a *Approval) (*Approval, error) {
		switch {
		case a == nil || a.Nonce != seen.Nonce || !p.Sees(a):
			return nil, errGone()
		case a.Status != Waiting:
			return nil, refusal.Newf(refusal.Conflict, "This request has been answered already")
		case !allow:
			a.Status, a.Until = Denied, time.Now().Add(goodFor)
			return a, nil
		}
		if err := p.MayAllow(a); err != nil {
			return nil, err
		}
		for i, need := range a.Needs {
			if need.By == "" && p.meets(a, need) {
				a.Needs[i].By = p.Name
			}
		}
		if !slices.ContainsFunc(a.Needs, func(n Need) bool { return n.By == "" }) {
			a.Status, a.Until = Allowed, time.Now().Add(goodFor)
		}
		return a, nil
	})
	if err == nil {
		b.record(ctx, map[bool]string{true: audit.ApprovalAllowed, false: audit.ApprovalDenied}[allow], decided)
	}
	return decided, err
}
