package catalog

import (
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/store"
)

// calledFor is how long after a call its holder's lists are taken from its own session.
const calledFor = 10 * time.Minute

// mark is someone at a server: a holder, a person, or "" for everyone.
type mark struct{ server, who string }

// The kinds of Change, besides the methods whose result has changed.
const (
	// Everything is a change in the gateway itself, after which any list may differ.
	Everything = "everything"
	// Called is a holder's first call to a server.
	Called = "called"
	// Missed is a list that a client has had to go without.
	Missed = "missed"
	// outOfDate has reached the clients by another way.
	outOfDate = "stale"
)

// Change is news for the clients that listen. Its Server is empty if it concerns all.
type Change struct{ Server, Kind string }

// Watch calls tell, which must not block, for each change that concerns a person or a holder, until stop is called.
func (c *Catalog) Watch(person, holder string, tell func(Change)) (stop func()) {
	var stops []func()
	for _, who := range slices.Compact([]string{"", person, holder}) {
		stops = append(stops, c.signals.Await("lists/"+who, func(change string) {
			server, kind, _ := strings.Cut(change, " ")
			tell(Change{server, kind})
		}))
	}
	return func() {
		for _, stop := range stops {
			stop()
		}
	}
}

// Changed says on this replica that the gateway's own state has changed what a person sees, or everyone if that is empty.
// If a server is named, its lists are out of date.
func (c *Catalog) Changed(server, person string) { c.receive(server + " " + person + " " + Everything) }

// Expire says that the server has announced a change. Of a flood of those, other replicas hear only the first.
func (c *Catalog) Expire(src *Source) {
	who := mark{src.Server, src.Request.Caller.PersonID}
	if last, _ := c.expired.Peek(who); time.Since(last) > 100*time.Millisecond {
		c.publish(who.server, who.who, outOfDate)
	} else {
		c.expired.Add(who, time.Now())
	}
}

// NoteCall says that the client is about to do something that may change what its session lists.
func (c *Catalog) NoteCall(src *Source) {
	if at, _ := c.called.Get(mark{src.Server, src.Holder}); time.Since(at) > calledFor/2 {
		c.publish(src.Server, src.Holder, Called)
	}
}

// HasCalled reports whether NoteCall was called for the source lately, on any replica.
func (c *Catalog) HasCalled(src *Source) bool {
	at, ok := c.called.Peek(mark{src.Server, src.Holder})
	return ok && time.Since(at) < calledFor
}

func (c *Catalog) publish(server, who, kind string) {
	_ = c.db.Publish(c.life, store.CatalogChanged, server+" "+who+" "+kind) // other replicas then go by the list's age
}

func (c *Catalog) receive(message string) {
	server, rest, _ := strings.Cut(message, " ")
	who, kind, _ := strings.Cut(rest, " ")
	if kind == Called {
		c.called.Add(mark{server, who}, time.Now())
	} else if server != "" && kind != rpc.Discover && kind != Missed {
		c.expired.Add(mark{server, who}, time.Now())
	}
	if kind != outOfDate {
		c.signals.Raise("lists/"+who, server+" "+kind)
	}
}

// expiredAt returns when the source's lists were last found out of date.
func (c *Catalog) expiredAt(src *Source) (latest time.Time) {
	for _, who := range [...]string{"", src.Request.Caller.PersonID, src.Holder} {
		at, _ := c.expired.Peek(mark{src.Server, who})
		latest = later(latest, at)
	}
	return latest
}

// HolderOf returns the Holder for a request that the bridge serves.
func HolderOf(r *bridge.Request) string { return r.Caller.PersonID + "/" + r.Session }
