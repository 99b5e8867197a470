package claims

import (
	"errors"
	"fmt"
	"regexp"
	"regexp/syntax"
	"slices"
	"strings"
)

// The ways in which a Rule compares.
const (
	Exact       = "exact"
	Contains    = "contains"
	ContainsAll = "containsAll"
	Regex       = "regex"
)

// Rule tests one claim. It compares whole values, unless it is a regex with anchors of its own.
type Rule struct {
	Values    []string `json:"values"`
	MatchType string   `json:"matchType,omitempty"` // default: exact

	patterns []*regexp.Regexp
}

// Compile checks the rule and prepares it. A regex rule matches nothing until it is compiled.
func (r *Rule) Compile() error {
	if r == nil || len(r.Values) == 0 {
		return errors.New("values must list at least one value")
	}
	switch r.MatchType {
	case "", Exact, Contains, ContainsAll:
	case Regex:
		r.patterns = nil
		for _, v := range r.Values {
			pattern, err := compile(v)
			if err != nil {
				return err
			}
			r.patterns = append(r.patterns, pattern)
		}
	default:
		return fmt.Errorf("matchType is %q; use exact, contains, containsAll or regex", r.MatchType)
	}
	return nil
}

// compile takes a pattern that has anchors of its own as it is written. Any other must match a whole value.
func compile(pattern string) (*regexp.Regexp, error) {
	// Parsed alone first, so that an unbalanced pattern cannot escape the anchors.
	tree, err := syntax.Parse(pattern, syntax.Perl)
	if err != nil {
		return nil, err
	}
	if !anchored(tree, syntax.OpBeginText, syntax.OpEndText) {
		pattern = `^(?:` + pattern + `)$`
	}
	return regexp.Compile(pattern)
}

// anchored reports whether every way through the pattern passes one of the anchors.
func anchored(tree *syntax.Regexp, anchors ...syntax.Op) bool {
	switch tree.Op {
	case syntax.OpAlternate:
		return !slices.ContainsFunc(tree.Sub, func(sub *syntax.Regexp) bool { return !anchored(sub, anchors...) })
	case syntax.OpConcat, syntax.OpCapture:
		return slices.ContainsFunc(tree.Sub, func(sub *syntax.Regexp) bool { return anchored(sub, anchors...) })
	}
	return slices.Contains(anchors, tree.Op)
}

// Doubt says how a regex may match more or less than its writer meant, or returns "".
func (r *Rule) Doubt() string {
	for _, pattern := range r.Values {
		tree, err := syntax.Parse(pattern, syntax.Perl)
		if err != nil || r.MatchType != Regex {
			continue
		}
		switch {
		case !anchored(tree, syntax.OpBeginText, syntax.OpEndText):
			if strings.HasPrefix(pattern, "@") {
				return "a regex with no anchor must match the whole value; end it with $ to allow any text before the @"
			}
		case !bounded(tree, true):
			return "this regex lets any text follow what it matches; end it with $, or with .* if that is meant"
		case !bounded(tree, false):
			return "this regex lets any text come before what it matches; start it with ^, or with .* if that is meant"
		}
	}
	return ""
}

// bounded reports whether each alternative says what may stand at its start, or at its end. A domain starts at "@" or ".".
func bounded(tree *syntax.Regexp, atEnd bool) bool {
	switch tree.Op {
	case syntax.OpAlternate:
		return !slices.ContainsFunc(tree.Sub, func(sub *syntax.Regexp) bool { return !bounded(sub, atEnd) })
	case syntax.OpConcat, syntax.OpCapture:
		if atEnd {
			return bounded(tree.Sub[len(tree.Sub)-1], atEnd)
		}
		return bounded(tree.Sub[0], atEnd)
	case syntax.OpStar, syntax.OpPlus:
		return tree.Sub[0].Op == syntax.OpAnyCharNotNL || tree.Sub[0].Op == syntax.OpAnyChar
	case syntax.OpLiteral:
		return !atEnd && (tree.Rune[0] == '@' || tree.Rune[0] == '.')
	}
	return tree.Op == syntax.OpBeginText || tree.Op == syntax.OpEndText
}

func (r *Rule) matches(s Set, name string) bool {
	have := s.Strings(name)
	wanted := func(v string) bool { return slices.Contains(r.Values, v) }
	switch r.MatchType {
	case Contains:
		return slices.ContainsFunc(have, wanted)
	case ContainsAll:
		return !slices.ContainsFunc(r.Values, func(v string) bool { return !slices.Contains(have, v) })
	case Regex:
		return slices.ContainsFunc(r.patterns, func(p *regexp.Regexp) bool { return slices.ContainsFunc(have, p.MatchString) })
	}
	if name == "aud" { // RFC 7519: a token is meant for each audience that it lists
		return slices.ContainsFunc(have, wanted)
	}
	if whole := s.String(name); whole != "" {
		return wanted(whole)
	}
	return len(have) == 1 && wanted(have[0])
}

// Rules maps claim names to the rule that each must pass.
type Rules map[string]*Rule

// Compile prepares each of the rules.
func (rs Rules) Compile() (err error) {
	for _, rule := range rs {
		err = errors.Join(err, rule.Compile())
	}
	return err
}

// Mismatch is a claim that failed its rule.
type Mismatch struct {
	Claim   string
	Have    []string
	Rule    *Rule
	Overage bool // the provider replaced the claim by a pointer to its API, as Entra does past 200 groups
}

func (m *Mismatch) Error() string {
	if m.Overage {
		return fmt.Sprintf("claim %q is too large for the token and was replaced by _claim_names; have the provider emit only the values that the gateway needs", m.Claim)
	}
	have := m.Have
	if len(have) > 10 {
		have = append(have[:10:10], "…")
	}
	text := fmt.Sprintf("claim %q is %q, and the rule wants %q", m.Claim, have, m.Rule.Values)
	if len(have) == 1 && slices.ContainsFunc(m.Rule.Values, func(v string) bool {
		return v != have[0] && strings.TrimSuffix(v, "/") == strings.TrimSuffix(have[0], "/")
	}) {
		text += "; they differ only by a trailing slash, which counts"
	}
	return text
}

// Check returns nil if every rule holds. Of several failures it names iss, then aud, then the first by name.
func (rs Rules) Check(s Set) *Mismatch {
	var first *Mismatch
	for name, rule := range rs {
		if !rule.matches(s, name) && (first == nil || rank(name) < rank(first.Claim)) {
			first = &Mismatch{Claim: name, Have: s.Strings(name), Rule: rule, Overage: s.Has("_claim_names." + name)}
		}
	}
	return first
}

func rank(name string) string {
	switch name {
	case "iss":
		return "0"
	case "aud":
		return "1"
	}
	return "2" + name
}
