// Package audit keeps a bounded trail of security events in the store. Events are written once a second.
package audit

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/time/rate"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/store"
)

// Some types of event. config.EventTypes lists them all.
const (
	CredentialRefused = "credential_refused"
	SignInFailed      = "sign_in_failed"
	TokenRevoked      = "token_revoked"
	Dropped           = "events_dropped"
	ApprovalRequested = "approval_requested"
	ApprovalAllowed   = "approval_allowed"
	ApprovalDenied    = "approval_denied"
	ApprovalUsed      = "approval_used"
	RuleMatched       = "rule_matched"
)

const (
	// maxPending bounds the events that wait for a store which is down. Past half of it, a source can have only a few waiting.
	maxPending = 10_000
	fewPending = 20
	// maxRefused bounds the sources whose rate of refusals is remembered.
	maxRefused = 10_000
)

// Strangers starts the source of an event that no known caller caused.
const Strangers = "strangers/"

// Event is one row of the trail. No field ever holds a secret.
type Event struct {
	ID        string    `json:"id"`
	Time      time.Time `json:"time"`
	Type      string    `json:"type"`
	Actor     string    `json:"actor,omitempty"`
	Key       string    `json:"key,omitempty"` // the API key with which the actor came
	Target    string    `json:"target,omitempty"`
	Workspace string    `json:"workspace,omitempty"`
	Server    string    `json:"server,omitempty"`
	Address   string    `json:"address,omitempty"`
	Detail    string    `json:"detail,omitempty"`
	Link      string    `json:"link,omitempty"` // the page on which someone is to act
	RequestID string    `json:"request_id,omitempty"`

	// Source says whose share of the trail the event takes up, as a path from the widest group to the credential.
	Source string `json:"-"`
}

// Person is the start of Source, without the credential, of which a person can make many.
func (e *Event) Person() string {
	group, rest, _ := strings.Cut(e.Source, "/")
	person, _, _ := strings.Cut(rest, "/")
	return group + "/" + person
}

// Clip bounds a text that is to be recorded, and marks the cut.
func Clip(text string, most int) string {
	if len(text) <= most {
		return text
	}
	return strings.ToValidUTF8(text[:most], "") + "…"
}

type record struct {
	Event
	Source string    `json:"source,omitempty"`
	Until  time.Time `json:"until"`
}

func (r *record) Expiry() time.Time { return r.Until }

// Trail records and lists events.
type Trail struct {
	// tables holds the events of known actors and then, apart, those that a stranger can cause.
	tables    [2]store.Table[record]
	strangers *rate.Limiter
	refused   *lru.Cache[string, *rate.Limiter] // by source

	flushing sync.Mutex
	mu       sync.Mutex
	settings config.Audit
	pending  [2][]store.Item[record]
	waiting  map[string]int // events in pending, by the first two parts of their source
	dropped  int
	last     int64
	notify   func(Event)
}

// NewTrail returns a trail. Its owner calls Run.
func NewTrail(db *store.DB, settings config.Audit) *Trail {
	refused, _ := lru.New[string, *rate.Limiter](maxRefused) // fails only for a size below 1
	return &Trail{
		tables:    [2]store.Table[record]{store.NewTable[record](db, store.AuditEvents), store.NewTable[record](db, store.AuditRefusals)},
		strangers: rate.NewLimiter(100, 2000), refused: refused, waiting: map[string]int{}, settings: settings,
	}
}

// Configure applies the settings of a new config.
func (t *Trail) Configure(settings config.Audit) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.settings = settings
}

// Notify has f told of each event that is recorded from now on. f must not wait, and must not use the trail.
func (t *Trail) Notify(f func(Event)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.notify = f
}

// Record queues an event.
func (t *Trail) Record(e Event) {
	t.mu.Lock()
	defer t.mu.Unlock()
	table := 0
	if e.Type == CredentialRefused || e.Type == SignInFailed {
		table = 1
	}
	line, queued := e.Person(), len(t.pending[table])
	if queued >= maxPending || queued >= maxPending/2 && t.waiting[line] >= fewPending || table == 1 && !t.allowRefusal(e.Source) {
		t.dropped++
		return
	}
	t.waiting[line]++
	t.queue(table, e)
}

// allowRefusal limits the refusals of each source, and those of all strangers together.
// A source gets 10 a second after a burst of 200, and the strangers ten times that. An events_dropped event counts the rest.
func (t *Trail) allowRefusal(source string) bool {
	own, known := t.refused.Get(source)
	if !known {
		own = rate.NewLimiter(10, 200)
		t.refused.Add(source, own)
	}
	return own.Allow() && (!strings.HasPrefix(source, Strangers) || t.strangers.Allow())
}

func (t *Trail) queue(table int, e Event) {
	e.Time = time.Now().UTC()
	t.last = max(t.last+1, e.Time.UnixMicro())
	e.ID = fmt.Sprintf("%014x%s", t.last, strings.ToLower(rand.Text()[:6]))
	for _, field := range []*string{&e.Actor, &e.Target, &e.Server, &e.Detail} {
		*field = Clip(*field, 500)
	}
	t.pending[table] = append(t.pending[table], store.Item[record]{ID: e.ID, Value: &record{e, e.Source, e.Time.Add(t.settings.Retention.Std())}})
	if t.notify != nil {
		t.notify(e)
	}
}

// Flush writes the queued events. Those that cannot be written stay queued.
func (t *Trail) Flush(ctx context.Context) error {
	t.flushing.Lock()
	defer t.flushing.Unlock()
	t.mu.Lock()
	if t.dropped > 0 && len(t.pending[1]) < maxPending {
		t.queue(1, Event{Type: Dropped, Detail: fmt.Sprintf("%d events came too fast to be recorded", t.dropped)})
		t.dropped = 0
	}
	batches := t.pending
	t.pending = [2][]store.Item[record]{}
	t.mu.Unlock()
	var errs []error
	for table, batch := range batches {
		if len(batch) == 0 {
			continue
		}
		if err := t.tables[table].PutAll(ctx, batch...); err != nil {
			errs = append(errs, err)
			t.mu.Lock()
			// More may have come while the store kept this batch waiting.
			waiting := slices.Concat(batch, t.pending[table])
			t.dropped += max(0, len(waiting)-maxPending)
			t.pending[table] = waiting[:min(len(waiting), maxPending)]
			t.mu.Unlock()
		}
	}
	if errs == nil {
		t.mu.Lock()
		clear(t.waiting)
		t.mu.Unlock()
	}
	return errors.Join(errs...)
}

// Trim keeps the trail within audit.max_events, at the cost of those who have filled it.
func (t *Trail) Trim(ctx context.Context) error {
	t.mu.Lock()
	keep := t.settings.MaxEvents
	t.mu.Unlock()
	return errors.Join(trim(ctx, t.tables[0], keep), trim(ctx, t.tables[1], keep))
}

// List returns up to limit events that keep accepts, newest first, starting after the one with the id after.
func (t *Trail) List(ctx context.Context, after string, limit int, keep func(*Event) bool) ([]Event, error) {
	_ = t.Flush(ctx) // what is stored can be read even while the disk is full
	var events []Event
	for _, table := range t.tables {
		items, err := table.Find(ctx, store.Query{After: after, Limit: limit, Reverse: true}, func(r *record) bool { return keep(&r.Event) })
		if err != nil {
			return nil, err
		}
		for _, item := range items {
			events = append(events, item.Value.Event)
		}
	}
	slices.SortFunc(events, func(a, b Event) int { return cmp.Compare(b.ID, a.ID) })
	return events[:min(limit, len(events))], nil
}

// Run writes events as they come, and trims old ones, until ctx ends.
func (t *Trail) Run(ctx context.Context, log *slog.Logger) {
	flush, trim := time.NewTicker(time.Second), time.NewTicker(10*time.Second)
	defer flush.Stop()
	defer trim.Stop()
	for failing := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-trim.C:
			_ = t.Trim(ctx) // the next flush reports a store that is failing
		case <-flush.C:
			err := t.Flush(ctx)
			if err != nil && !failing {
				log.Error("audit events cannot be written, and wait in memory", "error", err)
			}
			failing = err != nil
		}
	}
}
