// Package condition compiles and evaluates the CEL in a rule's "when".
package condition

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/common/ast"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/ext"
	"cel.dev/cel-go/interpreter"
)

// The variables that hold JSON, and the one in which "called" is answered.
const (
	Args        = "args"
	Claims      = "claims"
	Annotations = "annotations"
	History     = "@called"
)

// The variables that hold text.
const (
	User      = "user"
	Workspace = "workspace"
	Server    = "server"
	Tool      = "tool"
)

const (
	maxCost = 1_000_000
	// maxTime bounds loops as well, since CEL cannot price an operation on values whose types it does not know.
	maxTime = 250 * time.Millisecond
)

var environment = sync.OnceValues(func() (*cel.Env, error) {
	object := cel.MapType(cel.StringType, cel.DynType)
	return cel.NewEnv(
		cel.Variable(Args, object), cel.Variable(Claims, object), cel.Variable(Annotations, object),
		cel.Variable(History, cel.MapType(cel.StringType, cel.BoolType)),
		cel.Variable(User, cel.StringType), cel.Variable(Workspace, cel.StringType), cel.Variable(Server, cel.StringType), cel.Variable(Tool, cel.StringType),
		ext.Strings(), cel.OptionalTypes(), cel.EnableErrorOnBadPresenceTest(true),
		cel.CrossTypeNumericComparisons(true), cel.ParserExpressionSizeLimit(10_000),
		cel.ASTValidators(cel.ValidateDurationLiterals(), cel.ValidateTimestampLiterals(), cel.ValidateRegexLiterals()),
		cel.Function("within", cel.Overload("within", []*cel.Type{cel.StringType, cel.StringType}, cel.BoolType, cel.BinaryBinding(within))),
		cel.Function("host", cel.Overload("host", []*cel.Type{cel.StringType}, cel.StringType, cel.UnaryBinding(host))),
		cel.Macros(cel.GlobalMacro("called", 3, expandCalled)),
	)
})

// Condition is a compiled expression. It is never changed.
type Condition struct {
	// Earlier is what the expression asks of the person's earlier calls.
	Earlier []Earlier
	// Annotated reports that it reads the tool's annotations.
	Annotated bool
	// Texts are the strings in it, with which a loop may compare keys.
	Texts []string

	program   cel.Program
	loops     bool
	arguments []string // that it names
	anyOf     bool     // it may read any argument
}

// Error is a fault in an expression. Line and Column count from 1.
type Error struct {
	Line, Column int
	Message      string
}

func (e *Error) Error() string {
	return fmt.Sprintf("%s (at %d:%d of the expression)", e.Message, e.Line, e.Column)
}

// Compile checks an expression. An error that concerns its text is an *Error.
func Compile(source string) (*Condition, error) {
	env, err := environment()
	if err != nil {
		return nil, err
	}
	checked, issues := env.Compile(source)
	if issues.Err() != nil {
		first := issues.Errors()[0]
		return nil, &Error{max(1, first.Location.Line()), max(1, first.Location.Column()+1), first.Message}
	}
	if kind := checked.OutputType().Kind(); kind != types.BoolKind && kind != types.DynKind {
		return nil, &Error{1, 1, fmt.Sprintf("it must be true or false, but is of the type %s", checked.OutputType())}
	}
	c, tree := &Condition{}, checked.NativeRep()
	for _, e := range ast.MatchDescendants(ast.NavigateAST(tree), ast.AllMatcher()) {
		if c.note(e); mixesNumbers(e) {
			at := tree.SourceInfo().GetStartLocation(e.ID())
			return nil, &Error{at.Line(), at.Column() + 1, "numbers from JSON are doubles, so write the other with a point, as in 2.0, or use int()"}
		}
	}
	c.program, err = env.Program(checked, cel.CustomDecoratorV2(compareStrictly), cel.OptimizeRegex(interpreter.MatchesRegexOptimization),
		cel.CostLimit(maxCost), cel.InterruptCheckFrequency(1))
	return c, err
}

// note remembers what a part of the expression reads.
func (c *Condition) note(e ast.NavigableExpr) {
	c.loops = c.loops || e.Kind() == ast.ComprehensionKind
	if text := literal(e); text != "" {
		c.Texts = append(c.Texts, text)
	}
	if e.Kind() != ast.IdentKind {
		return
	}
	switch name := memberOf(e); e.AsIdent() {
	case Annotations:
		c.Annotated = true
	case History:
		c.Earlier = append(c.Earlier, parseEarlier(name))
	case Args:
		c.arguments, c.anyOf = append(c.arguments, name), c.anyOf || name == ""
	}
}

// memberOf returns the member that is taken of a variable, or "" if it is used in another way.
func memberOf(variable ast.NavigableExpr) string {
	switch use, ok := variable.Parent(); {
	case ok && use.Kind() == ast.SelectKind:
		return use.AsSelect().FieldName()
	case ok && use.Kind() == ast.CallKind && slices.Contains([]string{operators.Index, operators.OptIndex, operators.OptSelect}, use.AsCall().FunctionName()):
		return literal(use.AsCall().Args()[1])
	case ok && use.Kind() == ast.CallKind && use.AsCall().FunctionName() == operators.In:
		return literal(use.AsCall().Args()[0])
	}
	return ""
}

func literal(e ast.Expr) string {
	if e.Kind() != ast.LiteralKind {
		return ""
	}
	text, _ := e.AsLiteral().(types.String)
	return string(text)
}

// mixesNumbers finds arithmetic on an integer and a value from JSON, which would fail at every call.
func mixesNumbers(e ast.NavigableExpr) bool {
	arithmetic := []string{operators.Add, operators.Subtract, operators.Multiply, operators.Divide, operators.Modulo}
	if e.Kind() != ast.CallKind || !slices.Contains(arithmetic, e.AsCall().FunctionName()) {
		return false
	}
	has := func(kind types.Kind) bool {
		return slices.ContainsFunc(e.Children(), func(operand ast.NavigableExpr) bool { return operand.Type().Kind() == kind })
	}
	return has(types.IntKind) && has(types.DynKind)
}

// Reads reports whether the expression may depend on an argument.
func (c *Condition) Reads(argument string) bool {
	return c.anyOf || slices.Contains(c.arguments, argument)
}

// Holds evaluates the condition. With an error, which may quote the variables, it reports true.
func (c *Condition) Holds(ctx context.Context, variables cel.Activation) (bool, error) {
	evaluate := c.program.Eval
	if c.loops {
		ctx, cancel := context.WithTimeout(ctx, maxTime)
		defer cancel()
		evaluate = func(variables any) (value, *cel.EvalDetails, error) { return c.program.ContextEval(ctx, variables) }
	}
	result, _, err := evaluate(variables)
	if err != nil {
		return true, err
	}
	holds, ok := result.(types.Bool)
	if !ok {
		return true, errors.New("the result is neither true nor false")
	}
	return bool(holds), nil
}
