// Package rules decides a call by its arguments, and by the person's earlier calls.
package rules

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/access/policy"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/condition"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/memory"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// Verdict is what one rule makes of a call.
type Verdict struct {
	policy.Rule
	Holds bool
	// Err says why the rule could not be evaluated, in which case it holds. It may quote arguments, so it is for explain alone.
	Err error
}

// Verdicts are those of every rule that names the tool.
type Verdicts []Verdict

// That returns the verdicts of the rules that hold and do this.
func (all Verdicts) That(then string) (some Verdicts) {
	for _, v := range all {
		if v.Holds && v.Then == then {
			some = append(some, v)
		}
	}
	return some
}

// Call is a call to a tool.
type Call struct {
	Caller       *caller.Caller
	Server, Tool string
	Arguments    jsontext.Value // an object
	History      History
	// Annotations returns those of the tool, or nil if the server does not list it.
	Annotations func(context.Context) (jsontext.Value, error)
}

// Canonical returns the arguments of a call that has been judged, spelt the same for all calls with their value.
func (c *Call) Canonical() (jsontext.Value, error) { return canonical(c.Arguments) }

// Unclear is the refusal of arguments that a server might read otherwise than a rule does.
func Unclear(why error) error {
	return refusal.Newf(refusal.RuleDenied, "The gateway cannot check the arguments of this call, so it was not made: %v.", why)
}

// Judge looks at every rule.
func (c *Call) Judge(ctx context.Context, rules []policy.Rule) (Verdicts, error) {
	if c.Arguments.Kind() != '{' {
		return nil, Unclear(errors.New("they must be an object"))
	}
	size := int64(len(c.Arguments))
	release, err := memory.Reserve(ctx, memory.Request, 2*size+min(size/2, maxValues)*valueBytes)
	if err != nil {
		return nil, err
	}
	defer release()
	s := &scope{Call: c}
	if s.args, err = parse(c.Arguments, true); err != nil {
		return nil, Unclear(err)
	}
	verdicts := make(Verdicts, len(rules))
	for i, rule := range rules {
		if verdicts[i], err = s.judge(ctx, rule); err != nil {
			return nil, err
		}
	}
	if s.args.misspelt != "" {
		return nil, Unclear(fmt.Errorf("the key %.100q is written in another letter case", s.args.misspelt))
	}
	return verdicts, nil
}

// scope is the variables of one call. Those that cost something are found when a rule needs them.
type scope struct {
	*Call
	args                *document
	claims, annotations ref.Val
	earlier             map[string]bool
}

func (s *scope) judge(ctx context.Context, rule policy.Rule) (v Verdict, err error) {
	v, when := Verdict{Rule: rule, Holds: true}, rule.Condition
	if when == nil {
		return v, nil
	}
	if i := slices.IndexFunc(s.args.inexact, when.Reads); i >= 0 {
		v.Err = fmt.Errorf("the argument %.100q holds a number with more digits than every parser keeps", s.args.inexact[i])
		return v, nil
	}
	if when.Annotated && s.annotations == nil {
		raw, err := s.Annotations(ctx)
		if err != nil {
			return v, err
		}
		if s.annotations = trusted(raw); raw == nil { // a server may take it for a tool that it does list
			s.annotations = types.NewErr("the server lists no tool that is spelt so")
		}
	}
	s.args.texts = when.Texts
	if s.earlier, err = s.History.answer(ctx, s.Caller, when.Earlier); err == nil {
		v.Holds, v.Err = when.Holds(ctx, s)
	}
	return v, err
}

// trusted reads an object that no server will read after the gateway.
func trusted(raw jsontext.Value) ref.Val {
	if raw.Kind() != '{' {
		raw = jsontext.Value("{}")
	}
	d, err := parse(raw, false)
	if err != nil {
		return types.WrapErr(err)
	}
	return d.root
}

// ResolveName implements cel.Activation.
func (s *scope) ResolveName(name string) (any, bool) {
	switch name {
	case condition.Args:
		return s.args.root, true
	case condition.Claims:
		if s.claims == nil {
			raw, err := s.Caller.Claims.JSON()
			if s.claims = trusted(raw); err != nil {
				s.claims = types.WrapErr(err)
			}
		}
		return s.claims, true
	case condition.Annotations:
		return s.annotations, true
	case condition.History:
		return s.earlier, true
	case condition.User:
		return types.String(cmp.Or(s.Caller.Claims.String("sub"), s.Caller.Name)), true
	case condition.Workspace:
		return types.String(s.Caller.Workspace), true
	case condition.Server:
		return types.String(s.Server), true
	case condition.Tool:
		return types.String(s.Tool), true
	}
	return nil, false
}

// Parent implements cel.Activation.
func (*scope) Parent() cel.Activation { return nil }

// Says returns what the caller is told of a rule that holds.
func (v *Verdict) Says() string {
	text := v.Message
	if text == "" && v.Then == config.ThenDeny {
		text = "A rule of the gateway forbids this call."
	}
	if v.Err != nil && v.Then == config.ThenDeny {
		text += " The rule could not be evaluated, as happens if an argument is missing or has another type."
	}
	return text
}
