package catalog

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/memory"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
)

// itemBytes is about what an item costs beyond its text.
const itemBytes, maxItems = 256, 100_000

// List is a server's answer to a list method, or its description. It is never changed.
type List struct {
	// Items are in the order of their keys. They are all that have one, even those that cannot be shown.
	Items []*Item
	// These are set for rpc.Discover.
	Capabilities rpc.Object
	Instructions string

	data     []byte
	digest   string
	lifetime time.Duration // the server's ttlMs, a second at least, or 0 if it gave none
	size     int
	fault    string // the first item that had to be mended or left out
	users    int    // guarded by the catalogue's lock
	saved    atomic.Pointer[time.Time]
}

// Item is a tool, a prompt, a resource or a template.
type Item struct {
	// Key is its name, uri or uriTemplate.
	Key string
	// Definition is as the server wrote it.
	Definition jsontext.Value
	// Shown is the definition, mended so that every client takes it. It is nil if that cannot be done, or the key is taken.
	Shown jsontext.Value
	// These are set for tools. Page is the resource that shows an MCP App's.
	ReadOnly, NeedsTask bool
	Page                string

	keyAt, keyEnd int // in Shown
	digest        func() string
}

// KeyField returns the member that holds the key in the items of a list.
func KeyField(method string) string {
	switch method {
	case rpc.ResourcesList:
		return "uri"
	case rpc.TemplatesList:
		return "uriTemplate"
	}
	return "name"
}

// PageFields are the members of a tool's _meta that hosts take its page from, besides ui.resourceUri.
func PageFields() []string { return []string{"ui/resourceUri", "openai/outputTemplate"} }

// NewItem reads one item of a list, as it stands.
func NewItem(method string, raw jsontext.Value) *Item {
	fields := rpc.ParseObject(raw)
	meta := fields.Object("_meta")
	item := &Item{
		Key: fields.String(KeyField(method)), Definition: raw, Shown: raw, digest: sync.OnceValue(func() string { return digest(raw) }),
		ReadOnly:  string(fields.Object("annotations")["readOnlyHint"]) == "true",
		NeedsTask: fields.Object("execution").String("taskSupport") == "required",
		Page:      cmp.Or(meta.Object("ui").String("resourceUri"), meta.String(PageFields()[0]), meta.String(PageFields()[1])),
	}
	item.keyAt, item.keyEnd = rpc.Locate(raw, KeyField(method))
	return item
}

// MakeRoom refuses a list of too many items, and otherwise reserves the memory that they take once they are parsed.
func MakeRoom(ctx context.Context, array []byte) (release func(), err error) {
	count := rpc.CountItems(array)
	if count > maxItems {
		return nil, refusal.Newf(refusal.UpstreamProtocol, "The server's list has more than %d items", maxItems)
	}
	return memory.Reserve(ctx, memory.Reply, int64(count)*itemBytes)
}

// ParseItems reads the items that have a key, in their order.
func ParseItems(method string, array []byte) (items []*Item) {
	for raw := range rpc.Items(array) {
		if item := NewItem(method, raw); item.Key != "" {
			items = append(items, item)
		}
	}
	return items
}

func newList(method string, data []byte, modern bool) *List {
	l := &List{data: data, size: len(data)}
	if method == rpc.Discover {
		about := rpc.ParseObject(data)
		l.Capabilities, l.Instructions = about.Object("capabilities"), about.String("instructions")
		return l
	}
	l.Items = ParseItems(method, data)
	slices.SortStableFunc(l.Items, ByKey)
	for i, item := range l.Items {
		l.size += itemBytes
		mended, changed := Mend(method, item.Definition, modern)
		if i > 0 && l.Items[i-1].Key == item.Key {
			mended, changed = nil, true
		}
		if !changed {
			continue
		}
		item.Shown, l.fault, l.size = mended, cmp.Or(l.fault, item.Key[:min(len(item.Key), 128)]), l.size+len(mended)
		item.keyAt, item.keyEnd = rpc.Locate(mended, KeyField(method))
	}
	return l
}

// ByKey is the order of the items in a List.
func ByKey(a, b *Item) int { return cmp.Compare(a.Key, b.Key) }

func (l *List) isEmpty() bool { return len(l.Items) == 0 && len(l.Capabilities) == 0 }

// Find returns the first item with a key, or nil.
func (l *List) Find(key string) *Item {
	if i, found := slices.BinarySearchFunc(l.Items, key, func(item *Item, key string) int { return cmp.Compare(item.Key, key) }); found {
		return l.Items[i]
	}
	return nil
}

// AppendAs appends the item as it is shown, under another key.
func (item *Item) AppendAs(b []byte, key string) []byte {
	b, _ = jsontext.AppendQuote(append(b, item.Shown[:item.keyAt]...), key) // what is not UTF-8 is replaced
	return append(b, item.Shown[item.keyEnd:]...)
}

// Digest is the same for two definitions that no client would treat differently.
func (item *Item) Digest() string { return item.digest() }

// digest ignores spacing and the order of members, and "execution", which only the legacy era has.
func digest(definition jsontext.Value) string {
	canonical := definition.Clone()
	// A definition with repeated names is read differently by different clients, so its very bytes count.
	// So do those of one that is too large to take apart.
	if bytes.Count(definition, []byte(":")) > 10*rpc.MaxMembers || canonical.Canonicalize() != nil || rpc.ParseObject(canonical) == nil {
		return secret.Hash(string(definition))[:32]
	}
	return secret.Hash(string(rpc.Raw(rpc.ParseObject(canonical).With("execution", nil))))[:32]
}
