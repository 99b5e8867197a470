// Package limits turns the rate limits, usage limits and policies that apply to a tool call into charges on the
// store's counters. The charges are made together or not at all, so a refused call spends nothing.
package limits

import (
	"cmp"
	"context"
	"fmt"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/access/policy"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

const bytesPerToken = 4

// Call is what limits know of a tool call.
type Call struct {
	Caller       *caller.Caller
	Workspace    *config.Workspace
	Server       *config.Server
	Tool         string
	Metadata     map[string]string
	RequestBytes int
	// Replay also refuses the call if its token made another within a millisecond.
	Replay bool
}

// Bill is the charges for one call.
type Bill struct {
	charges []store.Charge
	limits  []source // one for each charge
}

type source struct {
	limit *config.Limit // nil for the replay check
	owner string
}

// Prepare returns the bill for a call, or nil if no limit applies to it.
func Prepare(call *Call) *Bill {
	c, w := call.Caller, call.Workspace
	replay := call.Replay && c.TokenID != ""
	if len(w.RateLimits)+len(w.UsageLimits)+len(w.Policies)+len(c.RateLimits)+len(c.UsageLimits) == 0 && !replay {
		return nil
	}
	b, now := &Bill{}, time.Now()
	if replay {
		b.charges = []store.Charge{{ID: "replay/" + c.TokenID, Amount: 1, Limit: 1, TTL: time.Millisecond, Volatile: true}}
		b.limits = []source{{}}
	}
	// Budgets come first, since waiting helps less against them than against a rate limit.
	workspace := "workspace/" + c.Workspace
	b.add(call, now, workspace, "usage_limits", w.UsageLimits)
	b.add(call, now, c.AccountID, "usage_limits", c.UsageLimits)
	b.add(call, now, workspace, "policies", w.Policies)
	b.add(call, now, workspace, "rate_limits", w.RateLimits)
	b.add(call, now, c.AccountID, "rate_limits", c.RateLimits)
	if len(b.charges) == 0 {
		return nil
	}
	return b
}

func (b *Bill) add(call *Call, now time.Time, owner, list string, limits []config.Limit) {
	for i := range limits {
		m := &limits[i]
		if !m.Active() || slices.ContainsFunc(m.Conditions, func(c config.Condition) bool { return !call.meets(c) }) {
			continue
		}
		charge := store.Charge{ID: CounterPrefix(owner, list, m), Amount: call.amount(m.Type)}
		if m.CreditLimit == nil {
			charge.Limit, charge.TTL = *m.Value, m.Window()
		} else {
			charge.Limit, charge.TTL = *m.CreditLimit, untilReset(m, now)
			if expires := call.Caller.Expires; charge.TTL == 0 && strings.HasPrefix(owner, "token/") && !expires.IsZero() {
				charge.TTL = expires.Sub(now) + 24*time.Hour // a token's budget is not needed once the token is dead
			}
		}
		for _, group := range m.GroupBy {
			charge.ID += group.Key + "=" + call.group(group.Key) + ";"
		}
		// Two limits without ids that differ only in their value share a counter, and the lower one holds.
		if same := slices.IndexFunc(b.charges, func(c store.Charge) bool { return c.ID == charge.ID }); same < 0 {
			b.charges, b.limits = append(b.charges, charge), append(b.limits, source{m, owner})
		} else if charge.Limit < b.charges[same].Limit {
			b.charges[same], b.limits[same] = charge, source{m, owner}
		}
	}
}

// CounterPrefix starts the ids of a limit's counters. It leaves out the limit's value and its place in the list,
// so that raising a budget or reordering the file keeps what was spent.
// A new id, type or period starts a new counter, and so do new conditions in a limit that has no id.
func CounterPrefix(owner, list string, m *config.Limit) string {
	id := url.PathEscape(m.ID)
	if id == "" && len(m.Conditions) > 0 {
		id = config.Fingerprint(m.Conditions)[:8]
	}
	return owner + "/" + list + "/" + id + "/" + m.Type + "-" + period(m) + "/"
}

func period(m *config.Limit) string {
	if m.ResetDays > 0 {
		return strconv.Itoa(m.ResetDays) + "d"
	}
	return cmp.Or(m.Unit, m.PeriodicReset, "total")
}

// untilReset returns the time to the next midnight, Monday, first of the month or end of ResetDays in UTC, or 0 for never.
func untilReset(m *config.Limit, now time.Time) time.Duration {
	year, month, day := now.UTC().Date()
	switch m.PeriodicReset {
	case "daily":
		day++
	case "weekly":
		day += 7 - (int(now.UTC().Weekday())+6)%7
	case "monthly":
		month, day = month+1, 1
	default:
		if day += m.ResetDays; m.ResetDays == 0 {
			return 0
		}
	}
	return time.Date(year, month, day, 0, 0, 0, 0, time.UTC).Sub(now)
}

func (call *Call) amount(kind string) float64 {
	switch kind {
	case config.LimitCost:
		return policy.Cost(call.Server.ToolCosts, call.Tool)
	case config.LimitTokens:
		return float64(call.RequestBytes) / bytesPerToken
	}
	return 1
}

// attribute returns what a policy's conditions and groups see. A caller without a key has its account in place of api_key.
func (call *Call) attribute(key string) string {
	switch c := call.Caller; key {
	case "api_key":
		if c.Key != nil {
			return c.Key.Name
		}
		return c.AccountID
	case "user":
		return c.Name
	case "workspace_id":
		return c.Workspace
	case "mcp_server":
		return call.Server.Slug
	case "mcp_tool":
		return call.Tool
	}
	return call.Metadata[strings.TrimPrefix(key, "metadata.")]
}

// group returns an attribute in a form that is safe in a counter's id. People and keys that share a name count apart.
func (call *Call) group(key string) string {
	value := call.attribute(key)
	switch c := call.Caller; {
	case key == "user" && (c.Person.Issuer != caller.LocalUsers || c.Person.Life != ""):
		value = c.Person.Subject + "~" + c.PersonID[:8]
	case key == "api_key" && c.Key != nil:
		value = strings.ReplaceAll(strings.TrimPrefix(c.AccountID, "key/"), "/", "~")
	case key == "mcp_tool":
		value = policy.Fold(value)
	}
	if value = url.PathEscape(value); len(value) > 100 {
		return value[:60] + "~" + secret.Hash(value)[:24]
	}
	return value
}

func (call *Call) meets(c config.Condition) bool {
	value := call.attribute(c.Key)
	p := call.Caller.Person
	fits := func(pattern string) bool {
		return value != "" && policy.Match(pattern, value) || c.Key == "user" && pattern == p.Subject && p.Issuer != caller.LocalUsers
	}
	// As in tool policy, what restricts a tool holds in any letter case, and what exempts it only in the exact one.
	// Likewise a name restricts whichever local user has it, and exempts only the one whose subject it is.
	covers := func(pattern string) bool {
		return fits(pattern) || c.Key == "mcp_tool" && policy.MatchAnyCase(pattern, value) ||
			c.Key == "user" && p.Issuer == caller.LocalUsers && policy.Match(pattern, p.Subject)
	}
	return (len(c.Value) == 0 || slices.ContainsFunc(c.Value, covers)) && !slices.ContainsFunc(c.Excludes, fits)
}

// Pay makes the charges, or refuses the call and names the limit.
func (b *Bill) Pay(ctx context.Context, backend store.Backend) error {
	exceeded, err := backend.Spend(ctx, b.charges)
	if err != nil {
		return refusal.Store(err)
	}
	if exceeded == nil {
		return nil
	}
	return b.refuse(exceeded.Index, exceeded.Reset)
}

// Preview is Pay without the spending, for explain.
func (b *Bill) Preview(ctx context.Context, backend store.Backend) error {
	for i, charge := range b.charges {
		counters, err := backend.Counters(ctx, charge.ID)
		if err != nil {
			return refusal.Store(err)
		}
		var counter store.Counter
		if len(counters) > 0 && counters[0].ID == charge.ID {
			counter = counters[0]
		}
		if !charge.Fits(counter.Used) {
			return b.refuse(i, time.Until(counter.Expires))
		}
	}
	return nil
}

func (b *Bill) refuse(index int, reset time.Duration) error {
	s := b.limits[index]
	switch {
	case s.limit == nil:
		return refusal.Newf(refusal.Replay, "The same token made two tool calls within a millisecond").After(time.Second)
	case s.limit.CreditLimit != nil:
		return refusal.Newf(refusal.UsageLimit, "Usage limit exceeded: %s", s)
	}
	return refusal.Newf(refusal.RateLimit, "Rate limit exceeded: %s", s).After(max(reset, time.Millisecond))
}

func (s source) String() string {
	kind, name, _ := strings.Cut(s.owner, "/")
	name, _, _ = strings.Cut(name, "/")
	if kind == "token" {
		return Describe(s.limit) + " for this token"
	}
	return fmt.Sprintf("%s for the %s %q", Describe(s.limit), kind, name)
}

// Describe words a limit, as in `"burst", 50 requests per minute (rpm)`.
func Describe(m *config.Limit) string {
	span := map[string]string{"daily": " daily", "weekly": " weekly", "monthly": " monthly", "total": " in total"}[period(m)]
	if m.ResetDays > 0 {
		span = fmt.Sprintf(" in %d days", m.ResetDays)
	} else if m.Window() > 0 {
		span = fmt.Sprintf(" per %s (%s)", map[byte]string{'s': "second", 'm': "minute", 'h': "hour", 'd': "day", 'w': "week"}[m.Unit[2]], m.Unit)
	}
	unit := m.Type
	if unit == config.LimitCost {
		unit = "cost credits"
	}
	text := strconv.FormatFloat(*cmp.Or(m.Value, m.CreditLimit), 'f', -1, 64) + " " + unit + span
	if name := cmp.Or(m.Name, m.ID); name != "" {
		return fmt.Sprintf("%.100q, %s", name, text)
	}
	return text
}

// Settle charges the reply to the limits that count tokens. It is too late to refuse, so the next call bears any excess.
func (b *Bill) Settle(ctx context.Context, backend store.Backend, replyBytes int64) error {
	var charges []store.Charge
	for i, charge := range b.charges {
		if m := b.limits[i].limit; m != nil && m.Type == config.LimitTokens && replyBytes > 0 {
			charge.Amount, charge.Force = float64(replyBytes)/bytesPerToken, true
			charges = append(charges, charge)
		}
	}
	if len(charges) == 0 {
		return nil
	}
	_, err := backend.Spend(ctx, charges)
	return err
}
