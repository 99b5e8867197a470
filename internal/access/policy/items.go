package policy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/bridge"
	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// Items decides which of one server's prompts and resources one caller may use. Either policy may be nil.
// They cover lists, templates, reads, subscriptions and completions, but not what a tool or a prompt embeds in its result.
type Items struct {
	Prompts, Resources *config.ToolPolicy
	Claims             claims.Set
}

// Restricts reports whether there is any policy.
func (p Items) Restricts() bool { return p.Prompts != nil || p.Resources != nil }

// Prompt refuses a prompt that the caller may not use.
func (p Items) Prompt(name string) error {
	err := check(p.Prompts, name, p.Claims)
	if p.Prompts != nil && (name == "" || name != strings.TrimSpace(name) || strings.ContainsFunc(name, isControl)) {
		err = errors.New("the name is missing, or has spaces or control characters that a server might drop")
	}
	if err != nil {
		return refusal.New(refusal.ForbiddenPrompt, fmt.Sprintf("Unknown prompt, or not allowed for this caller: %.128s", name), fmt.Errorf("in the prompts policy, %w", err))
	}
	return nil
}

// Resource refuses a resource, or a template of one, that the caller may not use. The URI stays out of the log.
func (p Items) Resource(uri string) error {
	if p.Resources == nil {
		return nil
	}
	if err := readURI(uri).check(p.Resources, p.Claims); err != nil {
		return refusal.New(refusal.ForbiddenResource, "Resource not found, or not allowed for this caller", fmt.Errorf("in the resources policy, %w", err))
	}
	return nil
}

// Visible returns the items of a list that the caller may see. It leaves its argument alone.
func (p Items) Visible(method string, items []*catalog.Item) []*catalog.Item {
	if !p.Restricts() {
		return items
	}
	return slices.DeleteFunc(slices.Clone(items), func(item *catalog.Item) bool { return p.hides(method, item.Key) })
}

func (p Items) hides(listMethod, key string) bool {
	if listMethod == rpc.PromptsList {
		return p.Prompt(key) != nil
	}
	return p.Resource(key) != nil
}

// Subscriptions takes out of a filter what the caller may not read.
func (p Items) Subscriptions(f bridge.Filter) bridge.Filter {
	f.URIs = slices.DeleteFunc(slices.Clone(f.URIs), func(uri string) bool { return p.Resource(uri) != nil })
	return f
}

// Quiet returns a Sink that drops news of resources which the caller may not read.
func (p Items) Quiet(out bridge.Sink) bridge.Sink {
	if p.Resources == nil {
		return out
	}
	return func(m *rpc.Message) bool {
		return m.Method == bridge.ResourceUpdated && p.Resource(m.Params.String("uri")) != nil || out(m)
	}
}

// Guard returns the server behind the policies. What is checked is written anew, so the server reads no other spelling of it.
func (p Items) Guard(server bridge.Backend) bridge.Backend {
	if !p.Restricts() {
		return server
	}
	return func(ctx context.Context, r *bridge.Request, out bridge.Sink) (rpc.Object, error) {
		params, err := p.vet(r)
		if err != nil {
			return nil, err
		}
		result, err := server(ctx, r.For(r.Method, params), p.Quiet(out))
		if err != nil {
			return nil, err
		}
		return p.sift(r.Method, params, result), nil
	}
}

func (p Items) vet(r *bridge.Request) (rpc.Object, error) {
	only := func(o rpc.Object, field string, value jsontext.Value) rpc.Object {
		return o.Without(field).With(field, value)
	}
	switch r.Method {
	case rpc.PromptsGet:
		name := r.Params.String("name")
		return only(r.Params, "name", rpc.Quote(name)), p.Prompt(name)
	case rpc.ResourcesRead, rpc.Subscribe:
		uri := r.Params.String("uri")
		return only(r.Params, "uri", rpc.Quote(uri)), p.Resource(uri)
	case rpc.Complete:
		ref := r.Params.Object("ref")
		kind, field, allow := "ref/resource", "uri", p.Resource
		if ref.String("type") == "ref/prompt" {
			kind, field, allow = "ref/prompt", "name", p.Prompt
		}
		params := only(r.Params, "ref", rpc.Object{"type": rpc.Quote(kind), field: rpc.Quote(ref.String(field))}.Raw())
		if known := r.Params.Object("context").Object("arguments"); field == "uri" && known != nil {
			params = only(params, "context", rpc.Object{"arguments": known.Raw()}.Raw())
			return params, cmp.Or(allow(ref.String(field)), allow(fill(ref.String(field), known)))
		}
		return params, allow(ref.String(field))
	case rpc.Listen:
		return only(r.Params, "notifications", rpc.Raw(p.Subscriptions(bridge.FilterOf(r)))), nil
	case rpc.PromptsList, rpc.ResourcesList, rpc.TemplatesList, rpc.Unsubscribe:
		return r.Params, nil
	}
	// Another spelling of these methods, or one that the protocol does not have, could not be checked.
	if family, _, _ := strings.Cut(Fold(strings.TrimSpace(r.Method)), "/"); slices.Contains([]string{"prompts", "resources", "completion", "subscriptions"}, family) {
		return nil, bridge.NoMethod()
	}
	return r.Params, nil
}

var variable = regexp.MustCompile(`\{([+/]?)([^{}*]+)\*?\}`)

// fill puts the values that are known into a template of a URI.
func fill(template string, values rpc.Object) string {
	return variable.ReplaceAllStringFunc(template, func(whole string) string {
		if parts := variable.FindStringSubmatch(whole); values.Has(parts[2]) {
			return strings.TrimPrefix(parts[1], "+") + cmp.Or(values.String(parts[2]), strings.Trim(string(values[parts[2]]), `"`))
		}
		return whole
	})
}

// Reach changes whenever what the caller may read does.
func (p Items) Reach() string {
	reach := config.Fingerprint(p.Resources)
	for i := 0; p.Resources != nil && i < len(p.Resources.Rules); i++ {
		reach += strconv.FormatBool(p.Resources.Rules[i].ClaimValues.Check(p.Claims) == nil)
	}
	return reach
}

// sift removes from a result what the caller may not see.
func (p Items) sift(method string, params, result rpc.Object) rpc.Object {
	without := func(o rpc.Object, field string, hidden func(item jsontext.Value) bool) rpc.Object {
		if !o.Has(field) {
			return o
		}
		kept := []byte{'['}
		for item := range rpc.Items(o[field]) {
			if !hidden(item) {
				kept = append(append(kept, item...), ',')
			}
		}
		return o.With(field, append(kept[:max(1, len(kept)-1)], ']'))
	}
	switch template := params.Object("ref").String("uri"); method {
	case rpc.PromptsList, rpc.ResourcesList, rpc.TemplatesList:
		result = without(result, rpc.ListField(method), func(item jsontext.Value) bool {
			return p.hides(method, rpc.ParseObject(item).String(catalog.KeyField(method)))
		})
	case rpc.ResourcesRead: // a folder may be read as its files
		result = without(result, "contents", func(item jsontext.Value) bool {
			uri := rpc.ParseObject(item).String("uri")
			return uri != "" && p.Resource(uri) != nil
		})
	case rpc.Complete:
		if completion := result.Object("completion"); template != "" && completion != nil {
			name, known := params.Object("argument").String("name"), params.Object("context").Object("arguments")
			result = result.With("completion", without(completion.With("total", nil), "values", func(item jsontext.Value) bool {
				return p.Resource(fill(template, known.With(name, item))) != nil
			}).Raw())
		}
	default:
		return result
	}
	if result.Has("cacheScope") {
		return result.With("cacheScope", rpc.Quote("private"))
	}
	return result
}
