package catalog

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/memory"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
)

// maxChurn stops the announcements for a list that is different every time, since each would cause the next.
const maxChurn = 3

// fetch is one request for a whole list. The fields from list on are set when done is closed.
type fetch struct {
	began          time.Time
	person, holder string
	done           chan struct{}
	list           *List
	private        bool
	err            error
}

// join returns the entry's fetch, and starts one if there is none. The lock must be held.
func (c *Catalog) join(k key, e *entry, src *Source, share *memory.Share) *fetch {
	if e.fetch != nil {
		return e.fetch
	}
	f := &fetch{began: time.Now(), person: src.Request.Caller.PersonID, holder: src.Holder, done: make(chan struct{})}
	asker := mark{src.Server, f.person}
	if c.fetching[asker] >= maxFetches || c.life.Err() != nil {
		f.err = refusal.Newf(refusal.Busy, "The server %q is being asked for too many lists at once", src.Server).After(time.Second)
		close(f.done)
		return f
	}
	e.fetch = f
	c.fetching[asker]++
	c.workers.Go(func() {
		ctx, cancel := context.WithTimeoutCause(share.Another().Attach(c.life), min(src.Request.Timeout, fetchTimeout),
			refusal.Newf(refusal.UpstreamTimeout, "The server %q did not answer %s in time", src.Server, k.method))
		defer cancel()
		f.list, f.private, f.err = c.ask(ctx, src, k.method)
		c.mu.Lock()
		if c.fetching[asker]--; c.fetching[asker] == 0 {
			delete(c.fetching, asker)
		}
		e.fetch = nil
		announce, save := c.record(k, e, f)
		c.mu.Unlock()
		close(f.done)
		if announce {
			c.publish(src.Server, cmp.Or(k.holder, f.person), k.method)
		}
		if save && src.Stored {
			c.save(src, k, f.list)
		}
	})
	return f
}

// record keeps what a fetch has found, and says whether that is news to clients, and to the store. The lock must be held.
func (c *Catalog) record(k key, asked *entry, f *fetch) (announce, save bool) {
	if f.err != nil {
		if r := refusal.From(f.err); r.Reason == refusal.UpstreamAuth || r.Reason.Kind().Status == http.StatusForbidden {
			c.set(asked, nil) // the caller may no longer see it
		}
		return false, false
	}
	changed := asked.list != nil && asked.list.digest != f.list.digest || asked.missed && asked.list == nil && !f.list.isEmpty()
	if !changed || f.began.Sub(asked.fetched) > time.Minute {
		asked.churn = 0
	}
	if asked.missed = false; changed {
		asked.churn++
	}
	if own := k; f.private || k.holder != "" {
		own.holder = f.holder
		e := c.put(own, f.list)
		e.fetched, e.private = f.began, f.private
	}
	if k.holder = ""; !f.private {
		old, _ := c.entries.Peek(k)
		save = old == nil || old.list == nil || old.list.digest != f.list.digest || time.Since(old.stored) > storedFor/4
		e := c.put(k, f.list)
		if e.fetched = f.began; save {
			e.stored = f.began
		}
	}
	return changed && asked.churn <= maxChurn, save
}

// ask fetches a list, unless the server says that it has no such thing.
func (c *Catalog) ask(ctx context.Context, src *Source, method string) (list *List, private bool, err error) {
	defer bridge.Contain(&err)
	r := src.Request.Inquire(method, nil)
	if method == rpc.Discover {
		about, err := src.Backend.Describe(ctx, r)
		if err != nil {
			return nil, false, err
		}
		list, err := c.parse(ctx, src, method, about.Raw(), 0)
		return list, false, err
	}
	about, err := c.Get(ctx, src, rpc.Discover, Need{MaxAge: time.Minute})
	if err != nil {
		return nil, false, err
	}
	var whole rpc.Object
	if feature, _, _ := strings.Cut(method, "/"); about.Capabilities.Has(feature) || method == rpc.ToolsList && len(about.Capabilities) == 0 {
		if whole, err = src.Backend.List(ctx, r, src.MaxBytes); err != nil {
			return nil, false, err
		}
	}
	var lifetime time.Duration
	if whole.Has("ttlMs") {
		lifetime = time.Duration(min(max(rpc.As[float64](whole["ttlMs"]), 1000), 1e9)) * time.Millisecond
	}
	items := whole[rpc.ListField(method)]
	if items.Kind() != '[' {
		items = []byte("[]")
	}
	if list, err = c.parse(ctx, src, method, items, lifetime); err != nil {
		return nil, false, err
	}
	if list.size > maxHeldBytes*3/4 { // it would push out everyone else's
		err = refusal.New(refusal.UpstreamProtocol, "The server's list is too long", nil)
	} else if method == rpc.ToolsList {
		err = src.Policy.Observe(ctx, list.Items)
	}
	if err != nil {
		return nil, false, err
	}
	return list, whole.Has(bridge.Private), nil
}

// parse returns the list that is held already, if it is the same. Otherwise it logs the items that no client would take.
func (c *Catalog) parse(ctx context.Context, src *Source, method string, data []byte, lifetime time.Duration) (*List, error) {
	modern := src.Request.Client.Modern
	digest := secret.Hash(fmt.Sprint(method, modern, lifetime, sha256.Sum256(data)))[:32]
	c.mu.Lock()
	list := c.lists[digest]
	c.mu.Unlock()
	if list != nil {
		return list, nil
	}
	release, err := MakeRoom(ctx, data)
	if err != nil {
		return nil, err
	}
	defer release()
	list = newList(method, bytes.Clone(data), modern) // from here on it is the catalogue that counts it
	list.digest, list.lifetime = digest, lifetime
	if slices.ContainsFunc(list.Items, func(tool *Item) bool { return tool.NeedsTask }) {
		c.tasksOnly.Store(true)
	}
	if list.fault != "" {
		c.log.Warn("a server lists what clients would refuse, so /mcp mends it or leaves it out", "server", src.Server, "method", method, "first", list.fault)
	}
	return list, nil
}
