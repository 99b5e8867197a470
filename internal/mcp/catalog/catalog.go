// Package catalog knows what each server says of itself, and what it lists.
//
// A list is fetched in the session of a client that wants it, and is kept for that client's audience: the same person's
// clients that the server cannot tell from it. It is never shown to another person, since even a server that is told nothing
// of its callers may list something else in each session. Once a client has made a call, what its session lists is its alone.
// Equal lists are held once. Those of an audience are also written to the store, for the next start and for other replicas.
package catalog

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/memory"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
)

const (
	maxEntries   = 200_000
	maxHeldBytes = 128 << 20
	// maxFetches is how many one person may have under way at one server.
	maxFetches   = 64
	fetchTimeout = 90 * time.Second // more than a process has to start
)

// Source is a server, as one client reaches it.
type Source struct {
	Server string
	// Settings changes with the way in which the server is reached.
	Settings string
	// Holder stands for the client's session at the server. Apart reports that no two of those are alike.
	Holder   string
	Apart    bool
	Backend  bridge.Backend
	Request  *bridge.Request
	MaxBytes int64
	// Stored has the lists written to the store, and read from there, for needs that they can meet when they are old.
	Stored bool
	Policy Policy

	once    sync.Once
	shownTo string
}

// Policy is what the gateway decides about a source.
type Policy interface {
	// Audience is the same for those of a person's requests that the server cannot tell apart.
	Audience() string
	// Observe is shown each list of tools as it arrives. Its error fails the fetch.
	Observe(ctx context.Context, tools []*Item) error
}

// key returns the key of the audience's list.
func (src *Source) key(method string) key {
	src.once.Do(func() { src.shownTo = src.Policy.Audience() })
	return key{src.Settings, src.shownTo, src.Request.Client.Profile, "", method}
}

// Need says how new a list must be, and how long to wait for it.
type Need struct {
	MaxAge time.Duration
	// Live has the server asked anew if the client's own calls may have changed the list.
	Live bool
	// If Patience is set, the list that was last known will do when the server fails or takes longer. Only a small part
	// of it is spent if there is such a list, and nothing says that it is wrong.
	Patience time.Duration
}

type key struct{ settings, audience, profile, holder, method string }

// entry is one list of one audience or holder. It is guarded by the catalogue's lock.
type entry struct {
	list    *List // nil if none is known
	fetched time.Time
	private bool
	wanted  time.Time // when it was first asked for
	missed  bool      // a client has gone without it
	churn   int       // how many fetches in a row have found it changed
	stored  time.Time
	fetch   *fetch
}

// Catalog holds the lists of all servers.
type Catalog struct {
	db      *store.DB
	signals *bridge.Signals
	log     *slog.Logger
	life    context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
	// These say when a server's lists were last found out of date for someone, and when a holder last made a call.
	expired, called *lru.Cache[mark, time.Time]

	tasksOnly atomic.Bool // some server has listed a tool that runs only as a task

	mu       sync.Mutex
	entries  *simplelru.LRU[key, *entry]
	lists    map[string]*List // by digest
	held     int
	fetching map[mark]int
}

// New returns a catalogue, which tells of changes through signals.
func New(db *store.DB, signals *bridge.Signals, log *slog.Logger) *Catalog {
	c := &Catalog{db: db, signals: signals, log: log, lists: map[string]*List{}, fetching: map[mark]int{}}
	c.life, c.stop = context.WithCancel(context.Background())
	// These fail only for a size below 1.
	c.entries, _ = simplelru.NewLRU(maxEntries, func(_ key, e *entry) { c.set(e, nil) })
	c.expired, _ = lru.New[mark, time.Time](maxEntries)
	c.called, _ = lru.New[mark, time.Time](maxEntries)
	db.On(store.CatalogChanged, c.receive)
	return c
}

// Close ends the fetches that are under way.
func (c *Catalog) Close() {
	c.mu.Lock()
	c.stop()
	c.mu.Unlock()
	c.workers.Wait()
}

// set gives an entry a list, which may be nil, and keeps count of the bytes that all distinct lists hold.
func (c *Catalog) set(e *entry, list *List) {
	if list != nil {
		if list = cmp.Or(c.lists[list.digest], list); list.users == 0 {
			c.lists[list.digest], c.held = list, c.held+list.size
		}
		list.users++
	}
	if old := e.list; old != nil {
		if old.users--; old.users == 0 {
			delete(c.lists, old.digest)
			c.held -= old.size
		}
	}
	e.list = list
}

// put is set for the entry under a key, which it makes if it must. The entries that were used longest ago make room.
func (c *Catalog) put(k key, list *List) *entry {
	e, ok := c.entries.Get(k)
	if !ok {
		e = &entry{wanted: time.Now()}
		c.entries.Add(k, e)
	}
	for c.set(e, list); c.held > min(maxHeldBytes, int(memory.Limit()/8)) && c.entries.Len() > 1; {
		c.entries.RemoveOldest()
	}
	return e
}

// find returns the key under which the source's list is, and the entry with what is known of it, or nil.
// The entry's list will do if it was fetched after since. outdated reports a reason to think it wrong.
func (c *Catalog) find(src *Source, method string, need Need) (k key, e *entry, since time.Time, outdated bool) {
	k = src.key(method)
	e, _ = c.entries.Get(k)
	now, own := time.Now(), k
	if own.holder, since = src.Holder, now.Add(-need.MaxAge); method != rpc.Discover {
		mine, _ := c.entries.Get(own)
		if called := c.HasCalled(src); called || src.Apart || mine != nil && mine.private {
			if k, e = own, cmp.Or(mine, e); need.Live {
				since, outdated = now, called
			}
		}
	}
	if e != nil && e.list != nil && need.MaxAge != Known {
		if expired := c.expiredAt(src); e.fetched.Before(expired) {
			since, outdated = later(since, expired), true
		} else if e.list.lifetime > 0 && need.Live {
			since = later(since, now.Add(-e.list.lifetime))
		}
	}
	return k, e, since, outdated
}

func later(a, b time.Time) time.Time { return slices.MaxFunc([]time.Time{a, b}, time.Time.Compare) }

// Known is the MaxAge for which any list will do.
const Known = 100 * 365 * 24 * time.Hour

// Peek returns the result of a list method, or of rpc.Discover, if one that meets the need is at hand.
func (c *Catalog) Peek(src *Source, method string, need Need) *List {
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, e, since, _ := c.find(src, method, need); e != nil && (e.fetched.After(since) || need.MaxAge == Known) {
		return e.list
	}
	return nil
}

// NeedsTask reports whether a tool is known to run only as a task.
func (c *Catalog) NeedsTask(src *Source, name string) bool {
	if !c.tasksOnly.Load() {
		return false
	}
	tools := c.Peek(src, rpc.ToolsList, Need{MaxAge: Known})
	return tools != nil && cmp.Or(tools.Find(name), &Item{}).NeedsTask
}

// Get is Peek, but asks the server if it must. The fetch goes on if Get gives up, and its outcome is announced.
func (c *Catalog) Get(ctx context.Context, src *Source, method string, need Need) (*List, error) {
	c.load(ctx, src, method)
	c.mu.Lock()
	_, _, since, _ := c.find(src, method, need)
	c.mu.Unlock()
	for {
		c.mu.Lock()
		k, e, _, outdated := c.find(src, method, need)
		known := *cmp.Or(e, &entry{wanted: time.Now()})
		if known.list != nil && (!known.fetched.Before(since) || need.MaxAge == Known) {
			c.mu.Unlock()
			return known.list, nil
		}
		e = c.put(k, known.list)
		e.fetched = known.fetched
		f := c.join(k, e, src, memory.ShareOf(ctx))
		c.mu.Unlock()

		var late <-chan time.Time
		if need.Patience > 0 {
			wait := need.Patience/20 - time.Since(f.began)
			if outdated {
				wait = need.Patience - time.Since(f.began)
			} else if known.list == nil {
				wait = max(wait, need.Patience-time.Since(known.wanted))
			}
			late = time.After(wait)
		}
		var err error
		select {
		case <-f.done:
			if err = f.err; !f.began.Before(since) && f.list != nil && (!f.private || f.holder == src.Holder) {
				return f.list, nil
			} else if err == nil {
				continue // that fetch began too early, or was another client's
			}
		case <-late:
			err = refusal.Newf(refusal.UpstreamTimeout, "It did not answer within limits.list_timeout")
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
		c.mu.Lock()
		list, missed := e.list, e.missed
		e.missed = missed || list == nil
		c.mu.Unlock()
		if list == nil && !missed {
			c.publish(src.Server, cmp.Or(k.holder, src.Request.Caller.PersonID), Missed)
		}
		if list == nil || need.Patience == 0 {
			return nil, err
		}
		return list, nil
	}
}
