package rules

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"sync"

	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
	"cel.dev/cel-go/common/types/traits"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/access/policy"
)

// maxValues bounds the values in a call's arguments, and valueBytes is about what each takes once it is decoded.
const maxValues, valueBytes = 100_000, 160

var errRepeated = errors.New("a key is repeated, or differs from another only in letter case")

// document is JSON as CEL sees it.
type document struct {
	root ref.Val
	// inexact names the members of the root that hold a number which parsers read differently.
	inexact []string
	// misspelt is a key that a rule has looked for, and that is there only in another letter case.
	misspelt string
	// texts are those of the rule in hand. A loop over an object's keys counts as looking for each.
	texts []string

	strict bool // it is a caller's, and is refused if parsers could read it differently
	values int
	member string // of the root, while it is read
}

// object notices when a rule looks for a key that the server may find though the rule does not.
type object struct {
	traits.Mapper
	folded map[string]bool
	in     *document
}

func (o *object) Find(key ref.Val) (ref.Val, bool) {
	v, found := o.Mapper.Find(key)
	if name, ok := key.(types.String); ok && !found && o.folded[policy.Fold(string(name))] {
		o.in.misspelt = string(name)
	}
	return v, found
}

func (o *object) Get(key ref.Val) ref.Val {
	o.Find(key)
	return o.Mapper.Get(key)
}

func (o *object) Contains(key ref.Val) ref.Val {
	_, found := o.Find(key)
	return types.Bool(found)
}

func (o *object) Iterator() traits.Iterator {
	for _, text := range o.in.texts {
		o.Find(types.String(text))
	}
	return o.Mapper.Iterator()
}

var decoders = sync.Pool{New: func() any { return new(jsontext.Decoder) }}

// parse reads one JSON value. Its errors quote none of it.
func parse(raw []byte, strict bool) (*document, error) {
	decoder, d := decoders.Get().(*jsontext.Decoder), &document{strict: strict}
	decoder.Reset(bytes.NewBuffer(raw), jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(!strict))
	var err error
	d.root, err = d.read(decoder)
	decoder.Reset(new(bytes.Buffer))
	decoders.Put(decoder)
	if _, malformed := errors.AsType[*jsontext.SyntacticError](err); malformed {
		err = errors.New("they are not valid JSON, or a text holds half of a surrogate pair")
	}
	return d, err
}

func (d *document) read(decoder *jsontext.Decoder) (ref.Val, error) {
	token, err := decoder.ReadToken()
	if err != nil {
		return nil, err
	}
	if d.values++; d.values > maxValues {
		return nil, fmt.Errorf("they hold more than %d values", maxValues)
	}
	switch token.Kind() {
	case '{':
		return d.readObject(decoder)
	case '[':
		return d.readList(decoder)
	case '"':
		return types.String(token.String()), nil
	case '0':
		number, exact := readNumber(token.String())
		if n := len(d.inexact); !exact && (n == 0 || d.inexact[n-1] != d.member) {
			d.inexact = append(d.inexact, d.member)
		}
		return types.Double(number), nil
	case 'n':
		return types.NullValue, nil
	}
	return types.Bool(token.Bool()), nil
}

func (d *document) readList(decoder *jsontext.Decoder) (ref.Val, error) {
	var items []ref.Val
	for decoder.PeekKind() != ']' {
		item, err := d.read(decoder)
		if err != nil {
			return nil, err
		}
		items = append(items, item)
	}
	_, err := decoder.ReadToken()
	return types.NewRefValList(types.DefaultTypeAdapter, items), err
}

func (d *document) readObject(decoder *jsontext.Decoder) (ref.Val, error) {
	members, folded := map[string]ref.Val{}, map[string]bool{}
	for decoder.PeekKind() != '}' {
		token, err := decoder.ReadToken()
		if err != nil {
			return nil, err
		}
		name := token.String()
		if fold := policy.Fold(name); d.strict && folded[fold] {
			return nil, errRepeated
		} else if d.strict && strings.ContainsRune(name, 0) { // some parsers cut a key there
			return nil, errors.New("a key holds NUL")
		} else if d.strict {
			folded[fold] = true
		}
		if decoder.StackDepth() == 1 {
			d.member = name
		}
		if members[name], err = d.read(decoder); err != nil {
			return nil, err
		}
	}
	_, err := decoder.ReadToken()
	return &object{types.NewMap(types.DefaultTypeAdapter, members), folded, d}, err
}

// canonical returns arguments that parse has taken in the one spelling that all of their spellings share.
func canonical(raw []byte) (jsontext.Value, error) {
	var out bytes.Buffer
	decoder, encoder := jsontext.NewDecoder(bytes.NewBuffer(raw)), jsontext.NewEncoder(&out)
	for out.Len() == 0 || decoder.StackDepth() > 0 {
		token, err := decoder.ReadToken()
		if err == nil && token.Kind() == '0' {
			err = encoder.WriteValue(jsontext.Value(plainNumber(token.String())))
		} else if err == nil {
			err = encoder.WriteToken(token)
		}
		if err != nil {
			return nil, err
		}
	}
	sorted := jsontext.Value(out.Bytes())
	err := sorted.Format(jsontext.ReorderRawObjects(true))
	return sorted, err
}
