package condition

import (
	"slices"

	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
	"cel.dev/cel-go/interpreter"
)

type value = ref.Val

// compareStrictly makes it an error to compare values of different types. In plain CEL, "true" == true is just false,
// and many servers would then read that text as true. A comparison with the word null is left as it is.
func compareStrictly(step interpreter.InterpretableV2) (interpreter.InterpretableV2, error) {
	call, ok := step.(interpreter.InterpretableCall)
	if !ok || slices.ContainsFunc(call.Args(), isNullLiteral) {
		return step, nil
	}
	var compare func(a, b value) value
	switch call.Function() {
	case operators.Equals:
		compare = equal
	case operators.NotEquals:
		compare = differs
	case operators.In:
		compare = isIn
	default:
		return step, nil
	}
	return interpreter.NewCall(call.ID(), call.Function(), call.OverloadID(), call.Args(), func(args ...value) value { return compare(args[0], args[1]) }), nil
}

func isNullLiteral(step interpreter.InterpretableV2) bool {
	constant, ok := step.(interpreter.InterpretableConst)
	return ok && constant.Value() == types.NullValue
}

func family(v value) ref.Type {
	if t := v.Type(); t != types.IntType && t != types.UintType {
		return t
	}
	return types.DoubleType
}

func equal(a, b value) value {
	if family(a) != family(b) {
		return types.NewErr("a value of the type %s is compared with one of the type %s", a.Type().TypeName(), b.Type().TypeName())
	}
	if list, ok := a.(traits.Lister); ok && list.Size() == b.(traits.Lister).Size() {
		for i := range list.Size().(types.Int) {
			if same := equal(list.Get(i), b.(traits.Lister).Get(i)); same != types.True {
				return same
			}
		}
		return types.True
	}
	return types.Equal(a, b)
}

func differs(a, b value) value {
	same := equal(a, b)
	if known, ok := same.(types.Bool); ok {
		return !known
	}
	return same
}

// isIn fails if the item is not there, and a member has another type.
func isIn(item, container value) value {
	members, ok := container.(traits.Iterable)
	if !ok {
		return types.NewErr("what follows in is of the type %s, and not a list or a map", container.Type().TypeName())
	}
	if container.(traits.Container).Contains(item) == types.True {
		return types.True
	}
	for each := members.Iterator(); each.HasNext() == types.True; {
		if same := equal(item, each.Next()); same != types.False {
			return same
		}
	}
	return types.False
}
