// Package approvals keeps the calls that wait for a person. An approval is for one person, server, tool and value of the
// arguments, and is spent by the one call that takes it out of the store.
package approvals

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

const (
	// Path is the page that lists approvals. Each has its own under it.
	Path = "/console/approvals"

	waitFor    = time.Hour
	goodFor    = 15 * time.Minute
	maxWaiting = 20
	maxRounds  = 16
	maxName    = 256 // of a tool
	maxBytes   = 256 << 10

	// The arguments have a row of their own, so that a list need not read them.
	calls, arguments = "call/", "arguments/"
)

// Status is how far an approval has got.
type Status string

// The statuses.
const (
	Waiting Status = "waiting"
	Allowed Status = "allowed"
	Denied  Status = "denied"
)

// Need is the consent that one rule asks for.
type Need struct {
	Approvers claims.Rules `json:"approvers,omitempty"` // nil for the caller's own
	Message   string       `json:"message,omitempty"`
	By        string       `json:"by,omitempty"` // who has given it
}

// Approval is a call that has been held back.
type Approval struct {
	Row   string `json:"row"`
	Nonce string `json:"nonce"` // so that a link is for one request, and not for the next that is like it

	Person       caller.Person `json:"person"`
	Name         string        `json:"name"`
	Email        string        `json:"email,omitempty"`
	Client       string        `json:"client"`
	Organisation string        `json:"organisation"`
	Workspace    string        `json:"workspace"`
	// SetsPasswords marks a credential with which the caller could give a stored user a password.
	SetsPasswords bool `json:"sets_passwords,omitzero"`

	Server string `json:"server"`
	Tool   string `json:"tool"`
	Needs  []Need `json:"needs"`

	Status Status    `json:"status"`
	Asked  time.Time `json:"asked"`
	Until  time.Time `json:"until"`
	// Round is the hash of the requestState with which the call must go on, after its server has asked for input.
	Round  string `json:"round,omitempty"`
	Rounds int    `json:"rounds,omitzero"`
}

// Expiry implements store.Expiring.
func (a *Approval) Expiry() time.Time { return a.Until }

// Link returns the path of the approval's page. It grants nothing.
func (a *Approval) Link() string {
	return Path + "/" + strings.Replace(a.Row, "/", "-", 1) + "-" + a.Nonce
}

// ForOthers reports whether someone else than the caller has yet to consent.
func (a *Approval) ForOthers() bool {
	return slices.ContainsFunc(a.Needs, func(n Need) bool { return n.By == "" && n.Approvers != nil })
}

type storedArguments struct {
	Text  string    `json:"text"`
	Until time.Time `json:"until"`
}

func (s *storedArguments) Expiry() time.Time { return s.Until }

// Book is the approvals of the whole fleet.
type Book struct {
	DB        *store.DB
	Audit     *audit.Trail
	PublicURL string
}

func (b *Book) calls() store.Table[Approval] { return store.NewTable[Approval](b.DB, store.Approvals) }

func (b *Book) arguments() store.Table[storedArguments] {
	return store.NewTable[storedArguments](b.DB, store.Approvals)
}

// Request is a call that needs approval.
type Request struct {
	Caller       *caller.Caller
	Server, Tool string
	Arguments    jsontext.Value // canonical
	Needs        []Need
	State        string // its requestState
	Answers      bool   // it brings inputResponses
	// Client names what the caller came with.
	Client func() string
}

// row is keyed, since arguments could be guessed from a plain hash. It covers the approvers, so that a change of rules voids what others allowed.
func (b *Book) row(r *Request) string {
	var approvers []claims.Rules
	for _, need := range r.Needs {
		approvers = append(approvers, need.Approvers)
	}
	mac := hmac.New(sha256.New, b.DB.Keyring.Keys("approvals")[0])
	fmt.Fprintf(mac, "%q %q %q %s %s", r.Caller.Organisation, r.Server, r.Tool, config.Fingerprint(approvers), []byte(r.Arguments))
	return r.Caller.PersonID + "/" + hex.EncodeToString(mac.Sum(nil)[:16])
}

// Claim returns the request's approval, which it opens if there is none. One that is Allowed has been spent by this call.
func (b *Book) Claim(ctx context.Context, r *Request) (*Approval, error) {
	row := b.row(r)
	var found *Approval
	_, err := b.calls().Update(ctx, calls+row, func(a *Approval) (*Approval, error) {
		if found = a; a == nil || a.Status != Allowed {
			return nil, store.ErrUnchanged
		}
		if a.Rounds > 0 && (a.Round != secret.Hash(r.State) || r.State == "" && !r.Answers) { // the client has given that round up
			found = nil
		}
		return nil, nil
	})
	switch {
	case err != nil:
		return nil, err
	case found == nil:
		return b.open(ctx, r, row)
	}
	return found, nil
}

// Used records that a call is sent on the approval that it has claimed.
func (b *Book) Used(ctx context.Context, a *Approval) {
	if a.Rounds == 0 {
		b.record(ctx, audit.ApprovalUsed, a)
	}
}

// GiveBack undoes Claim for a call that has not run.
func (b *Book) GiveBack(ctx context.Context, a *Approval) error {
	return b.calls().Put(context.WithoutCancel(ctx), calls+a.Row, a)
}

// Continue gives an approval back for the next round of a call whose server has asked for input.
func (b *Book) Continue(ctx context.Context, a *Approval, requestState string) error {
	if a.Round, a.Rounds, a.Until = secret.Hash(requestState), a.Rounds+1, time.Now().Add(goodFor); a.Rounds > maxRounds {
		return nil
	}
	return b.GiveBack(ctx, a)
}

func (b *Book) open(ctx context.Context, r *Request, row string) (*Approval, error) {
	who, now := r.Caller, time.Now()
	switch {
	case who.Person.IsService() && slices.ContainsFunc(r.Needs, func(n Need) bool { return n.Approvers == nil }):
		return nil, refusal.Newf(refusal.RuleDenied, "This call needs the caller's own approval, and the caller is not a person. A rule for services needs approvers.")
	case len(r.Tool) > maxName:
		return nil, refusal.Newf(refusal.RuleDenied, "This call needs approval, and the tool's name is longer than %d bytes.", maxName)
	case len(r.Arguments) > maxBytes:
		return nil, refusal.Newf(refusal.RuleDenied, "This call needs approval, and its arguments are more than the %d KiB that can be shown.", maxBytes>>10)
	}
	a := &Approval{
		Row: row, Nonce: strings.ToLower(rand.Text()[:16]), Person: who.Person, Name: who.Name, Email: who.Claims.String("email"), Client: r.Client(),
		Organisation: who.Organisation, Workspace: who.Workspace, SetsPasswords: who.MaySetPasswords(),
		Server: r.Server, Tool: r.Tool, Needs: r.Needs, Status: Waiting, Asked: now, Until: now.Add(waitFor),
	}
	if err := b.checkRoom(ctx, a); err != nil {
		return nil, err
	}
	created, err := b.calls().Create(ctx, calls+row, a)
	if err != nil {
		return nil, err
	} else if !created { // another call has opened it, and only Claim may spend it
		return b.Claim(ctx, r)
	}
	// The room is checked again, since other requests may have seen the same.
	if err = b.checkRoom(ctx, a); err == nil {
		err = b.arguments().Put(ctx, arguments+row, &storedArguments{string(r.Arguments), a.Until.Add(goodFor)})
	}
	if err != nil {
		return nil, cmp.Or(b.calls().Delete(context.WithoutCancel(ctx), calls+row), err)
	}
	b.record(ctx, audit.ApprovalRequested, a)
	return a, nil
}

func (b *Book) checkRoom(ctx context.Context, a *Approval) error {
	others, err := b.calls().Find(ctx, store.Query{Prefix: calls + a.Person.ID() + "/", Limit: maxWaiting}, func(other *Approval) bool {
		return other.Status == Waiting && other.Row != a.Row
	})
	if len(others) == maxWaiting {
		return refusal.Newf(refusal.RuleDenied, "This call needs approval, and %d of the user's calls wait for one already. The user can withdraw them at %s", maxWaiting, b.PublicURL+Path)
	}
	return err
}

// Await returns when an approval has been answered or is gone, or ctx ends.
func (b *Book) Await(ctx context.Context, a *Approval) {
	tick := time.NewTicker(300 * time.Millisecond)
	defer tick.Stop()
	for {
		if now, err := b.calls().Get(ctx, calls+a.Row); err != nil || now == nil || now.Status != Waiting {
			return
		}
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
	}
}

// record leaves the arguments out, as every audit event does.
func (b *Book) record(ctx context.Context, kind string, a *Approval) {
	e := httpapi.Event(ctx, kind, a.Tool, fmt.Sprintf("request %s of %s", a.Nonce, a.Name))
	if e.Server, e.Workspace = a.Server, a.Workspace; kind == audit.ApprovalRequested {
		e.Link = b.PublicURL + a.Link()
	}
	b.Audit.Record(e)
}
