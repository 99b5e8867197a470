package policy

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/mcpgw/mcpgw/internal/access/pins"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// definitionMaxAge is how old the list may be against which a call is checked.
const definitionMaxAge = 30 * time.Second

// Guard decides which of one server's tools one caller may see and call.
type Guard struct {
	Tools
	Settings *config.Server
	ReadOnly bool // the caller may use only tools that are annotated readOnlyHint
	Pins     *pins.Book
	// List returns the server's tools, as they were at most maxAge ago.
	List func(ctx context.Context, maxAge time.Duration) (*catalog.List, error)
}

func (g *Guard) pinned() bool { return g.Settings.PinTools != config.PinOff }
func (g *Guard) blocks() bool { return g.Settings.PinTools == config.PinBlock }

// Hides reports whether tool lists must be read, because some tool may be hidden from the caller or pinned.
func (g *Guard) Hides() bool { return g.Restricts() || g.ReadOnly || g.pinned() }

func forbidden(tool string, cause error) error {
	return refusal.New(refusal.ForbiddenTool, fmt.Sprintf("Unknown tool, or not allowed for this caller: %.128s", tool), cause)
}

// Allow refuses a call to a tool that the caller may not use. It says no more than that the tool is not there.
// Under pin_tools: block, that includes a tool which the server does not list, so a client gains nothing by not listing.
func (g *Guard) Allow(ctx context.Context, tool string) error {
	if err := g.Check(tool); err != nil {
		return forbidden(tool, err)
	}
	if !g.ReadOnly && !g.blocks() {
		return nil
	}
	definition, err := g.Definition(ctx, tool)
	if err != nil {
		return err
	}
	if g.ReadOnly && (definition == nil || !definition.ReadOnly) {
		return forbidden(tool, errors.New("the scope mcp:read calls only tools that are annotated readOnlyHint"))
	}
	if !g.blocks() {
		return nil
	}
	record, err := g.Record(ctx)
	if err == nil && (definition == nil || !record.Serves(definition)) {
		err = forbidden(tool, errors.New("pin_tools: the tool is not listed as it was approved; see mcpgw tools diff"))
	}
	return err
}

// Definition returns what the server says of a tool, or nil if it does not list it. A caller need not list before it calls.
func (g *Guard) Definition(ctx context.Context, tool string) (*catalog.Item, error) {
	for _, maxAge := range []time.Duration{definitionMaxAge, time.Second} {
		list, err := g.List(ctx, maxAge)
		if err != nil {
			return nil, err
		} else if definition := list.Find(tool); definition != nil {
			return definition, nil
		}
	}
	return nil, nil
}

// Record returns the server's pins. If there are none yet, it has the whole list read, of which a caller may ask for one page.
// It returns no error where nothing depends on the pins: they only warn, or there is no tool to show.
func (g *Guard) Record(ctx context.Context) (*pins.Pins, error) {
	if !g.pinned() {
		return nil, nil
	}
	record, err := g.Pins.Get(ctx, g.Settings.Slug)
	if record == nil && err == nil {
		if _, err = g.List(ctx, 0); err == nil {
			record, err = g.Pins.Get(ctx, g.Settings.Slug)
		}
	}
	if !g.blocks() || refusal.Is(err, refusal.NotConnected) {
		err = nil
	}
	return record, err
}

// Observe compares tools that the server has just listed with its pins. A whole list that is the first becomes the pins.
func (g *Guard) Observe(ctx context.Context, tools []*catalog.Item, whole bool) (err error) {
	if whole && g.pinned() {
		err = g.Pins.Begin(ctx, g.Settings.Slug, tools)
	}
	if err == nil && g.pinned() {
		err = g.Pins.Observe(ctx, g.Settings.Slug, tools)
	}
	if !g.blocks() {
		return nil
	}
	return err
}

// Visible returns the tools that the caller may see, of a list that has been observed. It leaves its argument alone.
func (g *Guard) Visible(ctx context.Context, tools []*catalog.Item) ([]*catalog.Item, error) {
	if !g.Hides() || len(tools) == 0 {
		return tools, nil
	}
	record, err := g.Record(ctx)
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(slices.Clone(tools), func(t *catalog.Item) bool {
		return g.Check(t.Key) != nil || g.ReadOnly && !t.ReadOnly || g.blocks() && !record.Serves(t)
	}), nil
}
