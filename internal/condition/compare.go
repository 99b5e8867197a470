package condition

import (
	"slices"
	"strconv"

	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/overloads"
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
	case overloads.TypeConvertString:
		return interpreter.NewCall(call.ID(), call.Function(), call.OverloadID(), call.Args(), func(args ...value) value { return asText(args[0]) }), nil
	default:
		return step, nil
	}
	return interpreter.NewCall(call.ID(), call.Function(), call.OverloadID(), call.Args(), func(args ...value) value { return compare(args[0], args[1]) }), nil
}

// asText writes a number without the exponent that CEL gives it from a million on, so that an id equals its digits.
func asText(v value) value {
	if number, ok := v.(types.Double); ok {
		return types.String(strconv.FormatFloat(float64(number)+0, 'f', -1, 64)) // adding 0 drops the sign of -0
	}
	return v.ConvertToType(types.StringType)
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
	if x, ok := a.(*types.Optional); ok && x.HasValue() && b.(*types.Optional).HasValue() {
		return equal(x.GetValue(), b.(*types.Optional).GetValue())
	}
	x, nested := a.(container)
	if !nested || x.Size() != b.(container).Size() {
		return types.Equal(a, b)
	}
	for keys, i := x.Iterator(), types.Int(0); keys.HasNext() == types.True; i++ {
		key := keys.Next()
		if a.Type() == types.ListType {
			key = i
		} else if b.(container).Contains(key) != types.True {
			return types.False
		}
		if same := equal(x.Get(key), b.(container).Get(key)); same != types.True {
			return same
		}
	}
	return types.True
}

// container is a list or a map.
type container interface {
	traits.Container
	traits.Indexer
	traits.Iterable
	traits.Sizer
}

func differs(a, b value) value {
	same := equal(a, b)
	if known, ok := same.(types.Bool); ok {
		return !known
	}
	return same
}

// isIn fails if the item is not there, and a member has another type.
func isIn(item, within value) value {
	members, ok := within.(container)
	if !ok {
		return types.NewErr("what follows in is of the type %s, and not a list or a map", within.Type().TypeName())
	}
	if members.Contains(item) == types.True {
		return types.True
	}
	for each := members.Iterator(); each.HasNext() == types.True; {
		if same := equal(item, each.Next()); same != types.False {
			return same
		}
	}
	return types.False
}
