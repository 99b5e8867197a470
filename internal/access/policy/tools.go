// Package policy decides which tools, prompts and resources a caller may see and use, and removes the others from lists.
package policy

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
)

// Tools is the policies that apply to one request. A tool must pass all of them, and any may be nil.
type Tools struct {
	Server, Key, Config *config.ToolPolicy
	Claims              claims.Set
}

// Restricts reports whether any policy applies.
func (t *Tools) Restricts() bool { return t.Server != nil || t.Key != nil || t.Config != nil }

// Check returns nil if the tool is allowed, or else the reason, which is for the operator.
func (t *Tools) Check(tool string) error {
	for i, p := range [...]*config.ToolPolicy{t.Server, t.Key, t.Config} {
		if err := check(p, tool, t.Claims); err != nil {
			return fmt.Errorf("in the tools policy of the %s, %w", owners[i], err)
		}
	}
	return nil
}

// Rule is a rule that decides calls.
type Rule struct {
	*config.ToolRule
	of    string
	place int
}

// Name says where the rule stands.
func (r Rule) Name() string { return fmt.Sprintf("rule %d of the %s", r.place, r.of) }

var owners = [...]string{"server", "key", "config"}

// Deciding returns the rules that decide each call to a tool.
func (t *Tools) Deciding(tool string) (rules []Rule) {
	for i, p := range [...]*config.ToolPolicy{t.Server, t.Key, t.Config} {
		for j := 0; p != nil && j < len(p.Rules); j++ {
			if rule := &p.Rules[j]; rule.Then != "" && slices.ContainsFunc(rule.Tools, func(pattern string) bool { return MatchAnyCase(pattern, tool) }) {
				rules = append(rules, Rule{rule, owners[i], j + 1})
			}
		}
	}
	return rules
}

// check matches allow in exact case, and deny and rules in any, since some servers look tools up without regard to case.
func check(p *config.ToolPolicy, tool string, set claims.Set) error {
	if p == nil {
		return nil
	}
	if p.Allow != nil && !slices.ContainsFunc(p.Allow, func(pattern string) bool { return Match(pattern, tool) }) {
		return fmt.Errorf("allow has no pattern for %q", tool)
	}
	return checkDenials(p, func(pattern string) bool { return MatchAnyCase(pattern, tool) }, set)
}

// checkDenials applies deny and the rules on claims to whatever names matches.
func checkDenials(p *config.ToolPolicy, names func(pattern string) bool, set claims.Set) error {
	if i := slices.IndexFunc(p.Deny, names); i >= 0 {
		return fmt.Errorf("deny has %q", p.Deny[i])
	}
	for _, rule := range p.Rules {
		if slices.ContainsFunc(rule.Tools, names) {
			if mismatch := rule.ClaimValues.Check(set); mismatch != nil {
				return mismatch
			}
		}
	}
	return nil
}

// Fold returns the spelling that a name has in common with itself in every other letter case.
func Fold(s string) string {
	for i := range len(s) {
		if s[i] >= utf8.RuneSelf {
			return strings.ToLower(strings.ToUpper(s))
		}
	}
	return strings.ToLower(s)
}

// MatchAnyCase is Match without regard to letter case.
func MatchAnyCase(pattern, name string) bool { return Match(Fold(pattern), Fold(name)) }

// Match reports whether the whole name fits a pattern, in which * is any text and ? is any one character.
// Unlike path.Match, it gives "/" no meaning, because tool names may hold it.
func Match(pattern, name string) bool {
	p, n, starP, starN := 0, 0, -1, 0
	for n < len(name) {
		switch {
		case p < len(pattern) && pattern[p] == '*':
			p++
			starP, starN = p, n
		case p < len(pattern) && pattern[p] == '?':
			_, size := utf8.DecodeRuneInString(name[n:])
			p, n = p+1, n+size
		case p < len(pattern) && pattern[p] == name[n]:
			p, n = p+1, n+1
		case starP >= 0:
			_, size := utf8.DecodeRuneInString(name[starN:])
			starN += size
			p, n = starP, starN
		default:
			return false
		}
	}
	return strings.Trim(pattern[p:], "*") == ""
}

// Cost returns what a call costs: by the tool's own entry, else by the longest pattern that fits, else 1.
func Cost(costs map[string]float64, tool string) float64 {
	if cost, ok := costs[tool]; ok {
		return cost
	}
	best, cost := "", 1.0
	for pattern, c := range costs {
		if MatchAnyCase(pattern, tool) && (len(pattern) > len(best) || len(pattern) == len(best) && c > cost) {
			best, cost = pattern, c
		}
	}
	return cost
}
