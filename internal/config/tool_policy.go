package config

import (
	"errors"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/condition"
)

// ToolPolicy says which tools a caller may list and call. Patterns are globs with * and ?.
type ToolPolicy struct {
	Allow []string   `json:"allow,omitzero"`  // patterns of the only ones allowed; absent: all; empty: none
	Deny  []string   `json:"deny,omitempty"`  // patterns of those refused, even if allow has them
	Rules []ToolRule `json:"rules,omitempty"` // rules by the caller's claims, or for each call
}

// What a rule does with a call.
const (
	ThenDeny = "deny"
	ThenAsk  = "ask"
	ThenLog  = "log"
)

// ToolRule either keeps the tools that it names for callers whose claims pass or, if it has Then, decides each call to them.
type ToolRule struct {
	Tools       []string     `json:"tools" alias:"names"`   // patterns of the names that the rule is for
	ClaimValues claims.Rules `json:"claimValues,omitempty"` // keep them for callers whose claims pass

	When      string       `json:"when,omitempty"`      // a CEL expression that picks the calls; absent: all
	Then      string       `json:"then,omitempty"`      // what happens to those calls
	Message   string       `json:"message,omitempty"`   // what the model, and an approver, are told
	Approvers claims.Rules `json:"approvers,omitempty"` // the claims of those who may approve; absent: the caller

	Condition *condition.Condition `json:"-"` // nil without When
}

// Compile prepares the policy's rules. A policy that comes from the store needs it.
func (p *ToolPolicy) Compile() (err error) {
	for i := 0; p != nil && i < len(p.Rules) && err == nil; i++ {
		rule := &p.Rules[i]
		if rule.When != "" {
			rule.Condition, err = condition.Compile(rule.When)
		}
		err = errors.Join(err, rule.ClaimValues.Compile(), rule.Approvers.Compile())
	}
	return err
}

// Watch names calls that rules ask about, by patterns.
type Watch struct{ Server, Tools string }

// Remembers reports whether the calls that a condition asks about are remembered for long enough.
func (c *Config) Remembers(e condition.Earlier) bool {
	return c.Watched[Watch{e.Server, e.Tools}] >= e.Within
}

func (l *loader) checkTools(path string, p *ToolPolicy) {
	if p == nil {
		return
	}
	patterns := slices.Concat(p.Allow, p.Deny)
	for i := range p.Rules {
		l.checkToolRule(index(path+"/rules", i), &p.Rules[i], leaf(path) == "tools")
		patterns = append(patterns, p.Rules[i].Tools...)
	}
	for _, pattern := range patterns {
		if pattern == "" || strings.ContainsAny(pattern, "|^") || strings.ContainsAny(pattern, "[]{}") && leaf(path) != "resources" {
			l.errorf(path, "the %s pattern %q would match nothing; patterns are names with * and ?", strings.TrimSuffix(leaf(path), "s"), pattern)
		} else if strings.Contains(pattern, "{") {
			l.warnf(path, "%q matches only the template that is spelt so; write * in place of {…} to match its resources", pattern)
		}
	}
}

func (l *loader) checkToolRule(path string, rule *ToolRule, ofTools bool) {
	decides := rule.When+rule.Then != "" || l.has(path+"/when")
	switch {
	case decides && !ofTools:
		l.errorf(path, "when and then are for tools; a rule for prompts or resources takes names and claimValues")
	case len(rule.Tools) == 0 || !decides && len(rule.ClaimValues) == 0:
		l.errorf(path, "a rule needs tools and claimValues, or tools and when or then")
	case decides && len(rule.ClaimValues) > 0:
		l.errorf(path, "claimValues hides tools, while when and then decide calls; write two rules, or use claims in when")
	case !decides && rule.Message != "":
		l.errorf(path+"/message", "message goes with when or then")
	case rule.When == "" && l.has(path+"/when"):
		l.errorf(path+"/when", "when is empty; leave it out if the rule is for every call")
	}
	if decides {
		l.keyword(path+"/then", &rule.Then, verdicts)
	}
	if (rule.Approvers != nil || l.has(path+"/approvers")) && (len(rule.Approvers) == 0 || !decides || rule.Then == ThenDeny) {
		l.errorf(path+"/approvers", "approvers goes with then: ask, and names at least one claim")
	}
	l.checkRules(path+"/claimValues", rule.ClaimValues)
	if l.checkRules(path+"/approvers", rule.Approvers); rule.When != "" {
		l.checkCondition(path+"/when", rule)
	}
}

func (l *loader) checkCondition(path string, rule *ToolRule) {
	var err error
	if rule.Condition, err = condition.Compile(rule.When); err != nil {
		l.report(l.placeWithin(path, err), false, "when: "+err.Error())
		return
	}
	for _, e := range rule.Condition.Earlier {
		if !strings.ContainsAny(e.Server, "*?") {
			refers(l, path, "server", e.Server, l.cfg.Servers)
		}
		switch {
		case l.cfg.Remembers(e):
		case l.detached:
			l.errorf(path, "the gateway remembers only the calls that a rule in its file asks about, and none there has called(%q, %q, …) for %s or longer", e.Server, e.Tools, e.Within)
		default:
			l.cfg.Watched[Watch{e.Server, e.Tools}] = e.Within
		}
	}
}

// placeWithin finds the fault of an expression in the file, as far as YAML's way of writing the value allows.
func (l *loader) placeWithin(path string, err error) place {
	fault, ok := errors.AsType[*condition.Error](err)
	switch n := l.expressions[path]; {
	case !ok || n == nil || n.Style&yaml.FoldedStyle != 0:
		return l.place(path)
	case n.Style&yaml.LiteralStyle != 0:
		return place{n.Line + fault.Line, l.place(path).column + 1 + fault.Column}
	case n.Style&(yaml.SingleQuotedStyle|yaml.DoubleQuotedStyle) != 0:
		return place{n.Line, n.Column + fault.Column}
	default:
		return place{n.Line, n.Column + fault.Column - 1}
	}
}
