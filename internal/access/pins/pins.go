// Package pins remembers what each server's tools looked like when they were first seen, so that a server cannot quietly
// rewrite a description, which a model would follow, after people have come to trust it.
package pins

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
)

// A server decides how many tools it has, how long they are and how often they change, so each is bounded.
const (
	maxPending    = 500
	maxDefinition = 64 << 10
)

// observed is store.PinsChanged for what a list has brought to light. It tells no client to list again:
// with a server that describes a tool differently to each user, every such list would cause the next.
const observed store.Topic = "pins_observed"

var changesPerServer = store.Quota{What: "changes to a server's tools", Limit: 30, Window: time.Minute}

// Version is one definition of a tool.
type Version struct {
	Digest     string         `json:"digest"`
	Definition jsontext.Value `json:"definition,omitzero"` // absent if it is too large to keep
	Seen       time.Time      `json:"seen"`
}

// Pins is the record of one server, by tool name. A record is never changed once others can see it.
type Pins struct {
	Approved map[string]*Version `json:"approved"`
	Pending  map[string]*Version `json:"pending,omitempty"`
}

// Book holds the records of all servers.
type Book struct {
	db    *store.DB
	table store.Table[Pins]
	trail *audit.Trail

	mu     sync.Mutex
	cached map[string]cachedPins
	epoch  int // counts changes, so that a reading which began before one is not cached after it
}

type cachedPins struct {
	pins *Pins
	read time.Time
}

// NewBook returns the book.
func NewBook(db *store.DB, trail *audit.Trail) *Book {
	b := &Book{db: db, table: store.NewTable[Pins](db, store.Pins), trail: trail, cached: map[string]cachedPins{}}
	for _, topic := range []store.Topic{store.PinsChanged, observed, store.Missed} {
		db.On(topic, func(server string) {
			b.mu.Lock()
			defer b.mu.Unlock()
			b.epoch++
			maps.DeleteFunc(b.cached, func(name string, _ cachedPins) bool { return name == server || server == "" })
		})
	}
	return b
}

// Get returns a server's record, or nil if none of its tools has been seen yet.
func (b *Book) Get(ctx context.Context, server string) (*Pins, error) {
	b.mu.Lock()
	known, epoch := b.cached[server], b.epoch
	b.mu.Unlock()
	if known.pins != nil && time.Since(known.read) < store.Trust {
		return known.pins, nil
	}
	pins, err := b.table.Get(ctx, server)
	b.mu.Lock()
	defer b.mu.Unlock()
	if err == nil && epoch == b.epoch {
		b.cached[server] = cachedPins{pins, time.Now()}
	}
	return pins, err
}

func (b *Book) update(ctx context.Context, server string, topic store.Topic, change func(*Pins) (*Pins, error)) error {
	if _, err := b.table.Update(ctx, server, change); err != nil {
		return err
	}
	return b.db.Publish(context.WithoutCancel(ctx), topic, server)
}

func versionOf(t *catalog.Item) *Version {
	v := &Version{Digest: t.Digest(), Seen: time.Now().UTC()}
	if len(t.Definition) <= maxDefinition && t.Definition.IsValid() {
		v.Definition = t.Definition
	}
	return v
}

// Begin approves a server's whole list as it is, unless the server has a record already.
func (b *Book) Begin(ctx context.Context, server string, tools []*catalog.Item) error {
	if len(tools) == 0 {
		return nil
	}
	first := &Pins{Approved: map[string]*Version{}}
	for _, t := range slices.Backward(tools) {
		first.Approved[t.Key] = versionOf(t)
	}
	if created, err := b.table.Create(ctx, server, first); !created {
		return err
	}
	b.trail.Record(audit.Event{Type: "tools_pinned", Server: server})
	return b.db.Publish(context.WithoutCancel(ctx), observed, server)
}

// Approves reports whether the tool is as it was approved. A nil record approves nothing.
func (p *Pins) Approves(t *catalog.Item) bool {
	return p != nil && p.Approved[t.Key] != nil && p.Approved[t.Key].Digest == t.Digest()
}

// Serves is Approves, unless another version of the tool has been seen since.
func (p *Pins) Serves(t *catalog.Item) bool { return p.Approves(t) && p.Pending[t.Key] == nil }

// news returns what a list adds to the record's pending versions. A nil version is for a tool that has changed back.
func (p *Pins) news(tools []*catalog.Item) map[string]*Version {
	news, differs := map[string]*Version{}, map[string]bool{}
	for _, t := range tools {
		switch pending := p.Pending[t.Key]; {
		case differs[t.Key]:
		case p.Approves(t):
			if pending != nil {
				news[t.Key] = nil
			}
		default:
			delete(news, t.Key)
			differs[t.Key] = true
			if v := versionOf(t); pending == nil && len(p.Pending)+len(news) < maxPending || pending != nil && pending.Digest != v.Digest {
				news[t.Key] = v
			}
		}
	}
	return news
}

// Observe notes and audits how tools that a server has just listed differ from its record.
// Each version is audited once, as tool_changed or tool_added.
func (b *Book) Observe(ctx context.Context, server string, tools []*catalog.Item) error {
	pins, err := b.Get(ctx, server)
	// Past the quota a difference goes unrecorded for a while. It is still not approved.
	if pins == nil || len(pins.news(tools)) == 0 || changesPerServer.Take(ctx, b.db, server) != nil {
		return err
	}
	var news map[string]*Version
	err = b.update(ctx, server, observed, func(stored *Pins) (*Pins, error) {
		if news = nil; stored == nil {
			return nil, store.ErrUnchanged
		}
		if news, pins = stored.news(tools), stored; stored.Pending == nil {
			stored.Pending = map[string]*Version{}
		}
		maps.Copy(stored.Pending, news)
		maps.DeleteFunc(stored.Pending, func(_ string, v *Version) bool { return v == nil })
		return stored, nil
	})
	for _, name := range slices.Sorted(maps.Keys(news)) {
		kind := "tool_changed"
		if pins.Approved[name] == nil {
			kind = "tool_added"
		}
		if news[name] != nil && err == nil {
			b.trail.Record(audit.Event{Type: kind, Server: server, Target: name, Detail: "digest " + news[name].Digest})
		}
	}
	return err
}

// Approve accepts the pending version of a tool. If digest is set, that must still be the pending one, so that what is
// approved is what was looked at.
func (b *Book) Approve(ctx context.Context, server, tool, digest string) error {
	return b.update(ctx, server, store.PinsChanged, func(stored *Pins) (*Pins, error) {
		if stored == nil || stored.Pending[tool] == nil {
			return nil, refusal.Newf(refusal.NotFound, "No change to the tool %.128q of the server %.64q waits for approval", tool, server)
		}
		if digest != "" && digest != stored.Pending[tool].Digest {
			return nil, refusal.Newf(refusal.Conflict, "The tool %.128q has changed again since; look at the new difference", tool)
		}
		stored.Approved[tool] = stored.Pending[tool]
		delete(stored.Pending, tool)
		return stored, nil
	})
}

// Reset forgets a server's record, so that its next list is approved as it is.
func (b *Book) Reset(ctx context.Context, server string) error {
	return b.update(ctx, server, store.PinsChanged, func(*Pins) (*Pins, error) { return nil, nil })
}
