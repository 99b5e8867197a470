// Package switches holds the kill switches. They are stored, then broadcast, and checked from memory on every request.
package switches

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/mcpgw/mcpgw/internal/access/policy"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
	"github.com/mcpgw/mcpgw/internal/store"
)

// The scopes of a switch.
const (
	All          = "all"
	Organisation = "organisation"
	Workspace    = "workspace"
	Server       = "server"
	Tool         = "tool" // its name is a pattern, for every server or, as SERVER/PATTERN, for one
	User         = "user" // its name is a subject, an email address or a service key's name, at any issuer
)

// Scopes lists the scopes.
func Scopes() []string { return []string{All, Organisation, Workspace, Server, Tool, User} }

// Switch stops the MCP traffic in its scope.
type Switch struct {
	Scope string `json:"scope"`
	Name  string `json:"name,omitempty"`
	// Also names the people who had the email address in Name when the switch was thrown. Changing it does not free them.
	Also []string `json:"also,omitempty"`
	// CutOff, if set, says whom a switch of the scope User is for, in place of its name.
	CutOff *CutOff   `json:"cut_off,omitzero"`
	Reason string    `json:"reason,omitempty"`
	By     string    `json:"by,omitempty"`
	At     time.Time `json:"at,omitzero"`
}

// CutOff is someone who has lost their role as well as their servers, and so cannot lift the switch.
type CutOff struct {
	Person caller.Person `json:"person"`
	// Email, unless it is empty, finds them under other subjects, as when a provider's tokens have another than its sign-ins.
	Email string `json:"email,omitempty"`
}

// Covers reports whether the caller is that someone, or comes with their key.
func (o *CutOff) Covers(c *caller.Caller) bool {
	is := func(address string) bool { return o.Email != "" && strings.EqualFold(address, o.Email) }
	return c.Person == o.Person || is(c.Claims.VerifiedEmail()) || c.Way == config.AcceptJWT && is(c.Person.Subject) || c.Beside != nil && o.Covers(c.Beside)
}

// ID identifies the switch.
func (s *Switch) ID() string { return s.Scope + "/" + s.Name }

// lift shows that a switch was turned off, as opposed to lost by a shared store.
type lift struct {
	At time.Time `json:"at"`
}

func (l *lift) Expiry() time.Time { return l.At.Add(30 * 24 * time.Hour) }

// Board is the switches that are thrown.
type Board struct {
	db       *store.DB
	table    store.Table[Switch]
	lifts    store.Table[lift]
	onChange func()

	loading sync.Mutex // keeps an older reading from replacing a newer one
	thrown  atomic.Pointer[[]Switch]
	// unrecorded is set when a replica of the first release, which records no lifts, has changed a switch.
	unrecorded atomic.Bool
}

// recordsLifts is the payload by which a change is known not to be the first release's.
const recordsLifts = "lifts"

// NewBoard reads the switches. It calls onChange whenever a Reload finds others.
func NewBoard(ctx context.Context, db *store.DB, onChange func()) (*Board, error) {
	b := &Board{db: db, table: store.NewTable[Switch](db, store.Switches), lifts: store.NewTable[lift](db, store.Lifts), onChange: onChange}
	b.thrown.Store(&[]Switch{})
	db.On(store.SwitchChanged, func(payload string) { b.unrecorded.CompareAndSwap(false, payload != recordsLifts) })
	return b, b.Reload(ctx)
}

// Reload reads the switches from the store.
func (b *Board) Reload(ctx context.Context) error {
	b.loading.Lock()
	defer b.loading.Unlock()
	unrecorded := b.unrecorded.Swap(false)
	items, err := b.table.Find(ctx, store.Query{}, nil)
	if err != nil {
		return err
	}
	thrown := make([]Switch, len(items))
	for i, item := range items {
		thrown[i] = *item.Value
	}
	var lost []Switch
	if !unrecorded || !b.db.Intact(ctx) {
		lost, err = b.lost(ctx, thrown)
	}
	if thrown = append(thrown, lost...); len(lost) > 0 {
		slices.SortFunc(thrown, func(a, b Switch) int { return cmp.Compare(a.ID(), b.ID()) })
	}
	if old := b.thrown.Swap(&thrown); !slices.EqualFunc(*old, thrown, func(a, b Switch) bool { return a.ID() == b.ID() }) {
		b.onChange()
	}
	return err
}

// lost returns the switches that this replica knows, that a shared store lacks, and that nobody has lifted. It writes them back.
func (b *Board) lost(ctx context.Context, stored []Switch) (lost []Switch, err error) {
	for _, known := range b.List() {
		if !b.db.Shared() || slices.ContainsFunc(stored, func(s Switch) bool { return s.ID() == known.ID() }) {
			continue
		}
		l, failure := b.lifts.Get(ctx, known.ID())
		if l != nil && !l.At.Before(known.At) {
			continue
		}
		if lost = append(lost, known); failure == nil {
			b.db.NoteLoss()
			_, failure = b.table.Create(ctx, known.ID(), &known)
		}
		err = cmp.Or(err, failure)
	}
	return lost, err
}

// Restored throws anew the switches that a backup has brought back, so that their earlier lifts no longer count.
func (b *Board) Restored(ctx context.Context) error {
	err := b.Reload(ctx)
	for _, s := range b.List() {
		if l, _ := b.lifts.Get(ctx, s.ID()); l != nil && !l.At.Before(s.At) && err == nil {
			s.At = time.Now()
			err = b.Throw(ctx, &s)
		}
	}
	return err
}

// List returns the thrown switches in the order of their ids.
func (b *Board) List() []Switch { return *b.thrown.Load() }

// Throw turns a switch on.
func (b *Board) Throw(ctx context.Context, s *Switch) error {
	_, err := b.table.Update(ctx, s.ID(), func(old *Switch) (*Switch, error) {
		if old != nil { // throwing it again frees nobody
			s.Also = slices.Compact(slices.Sorted(slices.Values(slices.Concat(s.Also, old.Also))))
			s.CutOff = cmp.Or(s.CutOff, old.CutOff)
		}
		return s, nil
	})
	if err != nil {
		return err
	}
	return b.announce(ctx)
}

// Lift turns a switch off.
func (b *Board) Lift(ctx context.Context, s *Switch) error {
	if err := b.Reload(ctx); err != nil { // which brings back one that the store has lost
		return err
	}
	on, err := b.table.Get(ctx, s.ID())
	if on == nil {
		return cmp.Or[error](err, refusal.Newf(refusal.NotFound, "No such kill switch is on"))
	}
	if b.db.Shared() {
		err = b.lifts.Put(ctx, s.ID(), &lift{slices.MaxFunc([]time.Time{on.At, time.Now()}, time.Time.Compare)})
	}
	if err == nil {
		err = b.table.Delete(ctx, s.ID())
	}
	if err != nil {
		return err
	}
	return b.announce(ctx)
}

func (b *Board) announce(ctx context.Context) error {
	ctx = context.WithoutCancel(ctx)
	if err := b.Reload(ctx); err != nil {
		return err
	}
	return b.db.Publish(ctx, store.SwitchChanged, recordsLifts)
}

// Check refuses a request that a switch covers. tool is empty unless the request calls one.
// So a switch on a tool leaves it in lists. tool is the server's own name for it, even where /mcp shortens that.
func (b *Board) Check(c *caller.Caller, server, tool string) error {
	thrown := b.List()
	for i := range thrown {
		if s := &thrown[i]; s.Scope == All {
			return refusal.Newf(refusal.KillSwitch, "The gateway is stopped by a kill switch")
		} else if s.covers(c, server, tool) {
			return s.refusal()
		}
	}
	return nil
}

func (s *Switch) covers(c *caller.Caller, server, tool string) bool {
	switch s.Scope {
	case Organisation:
		return s.Name == c.Organisation
	case Workspace:
		return s.Name == c.Workspace
	case Server:
		return s.Name == server
	case Tool:
		pattern, name := policy.Fold(s.Name), policy.Fold(tool)
		onServer := func(separator string) bool {
			return strings.Contains(pattern, separator) && policy.Match(pattern, server+separator+name)
		}
		return tool != "" && (policy.Match(pattern, name) || onServer("/") || onServer("__")) // the last is how /mcp shows the tool
	}
	if s.CutOff != nil {
		return s.CutOff.Covers(c)
	}
	return s.names(c.Person.Subject) || s.names(c.Name) || s.Name != "" && strings.EqualFold(s.Name, c.Claims.String("email")) ||
		c.Beside != nil && s.covers(c.Beside, server, tool)
}

func (s *Switch) names(who string) bool { return s.Name == who || slices.Contains(s.Also, who) }

// Holds refuses a caller who is under a switch that something made by it might not be under.
func (b *Board) Holds(c *caller.Caller) error {
	for _, s := range b.List() {
		if s.Scope != All && s.covers(c, "", "") {
			return s.refusal()
		}
	}
	return nil
}

// Stops refuses a caller whom a switch names, unless it could lift that switch. Such a caller may change nothing.
func (b *Board) Stops(c *caller.Caller) error {
	for _, s := range b.List() {
		if s.Scope == User && s.covers(c, "", "") && !c.Everywhere(rights.KillSwitch) {
			return s.refusal()
		}
	}
	return b.Bars(c)
}

// Bars refuses a caller who is cut off, and so may not even look.
func (b *Board) Bars(c *caller.Caller) error {
	for _, s := range b.List() {
		if s.CutOff != nil && s.CutOff.Covers(c) {
			return s.refusal()
		}
	}
	return nil
}

func (s *Switch) refusal() error {
	if s.CutOff != nil {
		return refusal.Newf(refusal.KillSwitch, "An admin has cut this account off")
	}
	return refusal.Newf(refusal.KillSwitch, "The %s %q is stopped by a kill switch", s.Scope, s.Name)
}
