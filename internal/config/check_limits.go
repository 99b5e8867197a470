package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// What a limit counts.
const (
	LimitRequests = "requests"
	LimitCost     = "cost"
	LimitTokens   = "tokens"
)

// Active reports whether the limit is in force. One that was made for Portkey's language models counts no tool call.
func (m *Limit) Active() bool {
	return (m.Status == "" || strings.EqualFold(m.Status, "active")) && !strings.EqualFold(m.Target, targetLLM)
}

const targetLLM, targetTools = "llm", "mcp_tools"

func (*Limit) ignoredKeys() map[string]string {
	return map[string]string{
		"alert_threshold":     "the gateway sends no alert; mcpgw usage shows what is spent",
		"next_usage_reset_at": "periodic_reset or periodic_reset_days alone says when a budget starts again",
		"workspace_id":        "a limit belongs to the workspace or key in which it stands",
	}
}

// Window returns the length of a rate limit's window, or 0 if the unit is unknown.
func (m *Limit) Window() time.Duration {
	i := slices.Index(units.words, m.Unit)
	if i < 0 {
		return 0
	}
	return [...]time.Duration{time.Second, time.Minute, time.Hour, 24 * time.Hour, 7 * 24 * time.Hour}[i%5]
}

// CheckRate checks a rate limit and fills in its type.
func (m *Limit) CheckRate() error {
	if m.CreditLimit != nil {
		return errors.New("a rate limit takes unit and value; credit_limit belongs under usage_limits")
	}
	return m.check()
}

// CheckUsage checks a usage limit and fills in its type.
func (m *Limit) CheckUsage() error {
	if m.CreditLimit == nil {
		return errors.New("a usage limit needs credit_limit")
	}
	return m.check()
}

func (m *Limit) check() error {
	m.Type, m.Unit = limitTypes.spell(m.Type), units.spell(m.Unit)
	m.Target, m.PeriodicReset = limitTargets.spell(m.Target), resets.spell(m.PeriodicReset)
	usage, ofTokens := m.CreditLimit != nil, m.Window() > 0 && m.Unit[0] == 't'
	switch {
	case m.Type != "":
	case usage:
		m.Type = LimitCost
	case ofTokens:
		m.Type = LimitTokens
	default:
		m.Type = LimitRequests
	}
	switch {
	case m.Target == targetLLM:
		return nil
	case m.Target != "" && m.Target != targetTools:
		return fmt.Errorf("target is %q, but must be mcp_tools", m.Target)
	case !limitTypes.has(m.Type):
		return fmt.Errorf("type is %q, but must be requests, cost or tokens", m.Type)
	case ofTokens && m.Type != LimitTokens:
		return fmt.Errorf("the unit %s counts tokens, but type is %s", m.Unit, m.Type)
	case m.ResetDays != 0 && (!usage || m.PeriodicReset != "" || m.ResetDays < 0 || m.ResetDays > 365):
		return errors.New("periodic_reset_days is 1 to 365, and goes with credit_limit in place of periodic_reset")
	case usage && (m.Unit != "" || m.Value != nil), !usage && m.PeriodicReset != "":
		return errors.New("give either unit and value, or credit_limit and periodic_reset")
	case usage && m.PeriodicReset != "" && !resets.has(m.PeriodicReset):
		return fmt.Errorf("periodic_reset is %q, but must be daily, weekly or monthly", m.PeriodicReset)
	case !usage && m.Window() == 0:
		return fmt.Errorf("unit is %q, but must be rps, rpm, rph, rpd or rpw, or for tokens tps, tpm, tph, tpd or tpw", m.Unit)
	case !usage && (m.Value == nil || *m.Value < 0), usage && *m.CreditLimit < 0:
		return errors.New("a limit needs a value of 0 or more")
	}
	var errs []error
	for i, c := range m.Conditions {
		if errs = append(errs, checkAttribute(&m.Conditions[i].Key)); len(c.Value)+len(c.Excludes) == 0 {
			errs = append(errs, errors.New("a condition needs value or excludes"))
		}
	}
	for i := range m.GroupBy {
		errs = append(errs, checkAttribute(&m.GroupBy[i].Key))
	}
	return errors.Join(errs...)
}

func checkAttribute(key *string) error {
	if *key = attributes.spell(*key); attributes.has(*key) {
		return nil
	}
	return fmt.Errorf("key is %q, but must be one of %s or metadata.NAME", *key, strings.Join(attributes.words, ", "))
}

func (l *loader) checkLimits(path string, limits []Limit, check func(*Limit) error) {
	ids := map[string]bool{}
	for i := range limits {
		at := index(path, i)
		if err := check(&limits[i]); err != nil && !l.failed[at+"/value"] && !l.failed[at+"/credit_limit"] {
			for line := range strings.SplitSeq(err.Error(), "\n") {
				l.errorf(at, "%s", line)
			}
		}
		if limits[i].Target == targetLLM {
			l.warnf(at+"/target", "this limit is for language models, and counts no tool call; write target: mcp_tools if it should")
		} else if status := limits[i].Status; !limits[i].Active() && !slices.Contains([]string{"inactive", "archived", "disabled", "exhausted", "expired", "paused"}, fold(status)) {
			l.warnf(at+"/status", "this limit is not in force, since its status is not active")
		}
		if id := limits[i].ID; id != "" && ids[id] {
			l.errorf(at+"/id", "another limit in this list has the id %q", id)
		}
		ids[limits[i].ID] = true
	}
}
