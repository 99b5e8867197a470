package rpc

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/refusal"
)

func manyMembers(n int) string {
	parts := make([]string, n)
	for i := range parts {
		parts[i] = fmt.Sprintf(`"k%d":0`, i)
	}
	return strings.Join(parts, ",")
}

func TestMembersAreBoundedEverywhereButInArguments(t *testing.T) {
	for params, refused := range map[string]bool{
		`"arguments":{%s}`: false, `"text":%q`: false, `%s`: true, `"_meta":{%s}`: true, `"x":[{"y":{%s}}]`: true,
		`"_meta":{"arguments":{%s}}`: true, `"arguments":{%s},"arguments":{}`: true,
	} {
		body := `{"id":1,"method":"tools/call","params":{"name":"a",` + fmt.Sprintf(params, manyMembers(MaxMembers)) + `}}`
		if err := new(Envelope).Scan([]byte(body), 256); refusal.Is(err, refusal.BadEnvelope) != refused {
			t.Errorf("%s: %v", params, err)
		}
	}
}

func TestAResultOfTooManyMembersIsAnErrorThatSaysItWasNotRead(t *testing.T) {
	m, err := Parse([]byte(`{"id":1,"result":{"tools":[],` + manyMembers(maxTopMembers) + `}}`))
	if err != nil || m.Result != nil || !m.Unread || !strings.Contains(m.Error.Message, "members") {
		t.Errorf("got %+v, %v", m, err)
	}
	if len(ParseObject([]byte("{"+manyMembers(MaxMembers)+"}"))) != MaxMembers || ParseObject([]byte("{"+manyMembers(MaxMembers+1)+"}")) != nil {
		t.Error("the bound on an object is not MaxMembers")
	}
}

var faults = []string{
	``, `"`, `"\`, `"\u12"`, `"\u12g4"`, `"\x"`, "\"12345678\x1f\"", "\"\n\"", `-`, `01`, `-01`, `1.`, `.5`, `1e`, `1e+`, `+1`, `- 1`, `tru`, `nul l`, `[1,]`, `[,1]`,
	`[1 2]`, `{"a"}`, `{"a":}`, `{"a":1,}`, `{1:1}`, `[}`, `{]`, `[[]`, `[]]`, `{"a":1 "b":2}`, "[\x00]", "1\x00", "\v1", `1 1`,
}

func isValid(text []byte) bool {
	return jsontext.Value(text).IsValid(jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))
}

func scans(text []byte, depth int) (members int, ok bool) {
	s := scanner{text: text, room: depth}
	ok = s.skip() == nil && s.atEnd()
	return s.members, ok
}

func TestEveryByteAtEveryPlaceIsJudgedAsTheDecoderJudgesIt(t *testing.T) {
	const sample = `{"a long name, \"quoted\" \u00e9\\ é !#[]": [-10.5e+3, 0, true, false, null, {}, [{"b":[]}]], "":"12345678901234567"}`
	for at := range len(sample) {
		for c := range 256 {
			for _, text := range [][]byte{[]byte(sample[:at] + string([]byte{byte(c)}) + sample[at+1:]), []byte(sample[:at])} {
				if _, ok := scans(text, maxDepth); ok != isValid(text) || (ParseObject(text) != nil) != ok {
					t.Fatalf("%q: got %v", text, ok)
				}
			}
		}
	}
}

// FuzzScanner compares the checks, counts and splits with what a full decoder finds.
func FuzzScanner(f *testing.F) {
	for _, seed := range append(faults,
		`[1, "a:\"[", {"b":[{"c":null}]}, [] ]`, `{"a":"\\","b":{"c":"}"}}`, `[]`, `"x"`, "{"+manyMembers(70)+"}",
		`{"long":"`+strings.Repeat("x", longMember)+`","b":1}`,
	) {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		counted, ok := scans(text, maxDepth)
		if isObject := jsontext.Value(text).Kind() == '{'; ok != isValid(text) || isObject && len(text) < MaxMembers && ok != (ParseObject(text) != nil) {
			t.Fatalf("it is taken for valid: %v", ok)
		}
		items := slices.Collect(Items(text))
		if !jsontext.Value(text).IsValid() {
			return
		}
		members, depth := 0, 0
		for d := jsontext.NewDecoder(bytes.NewReader(text)); ; {
			if _, err := d.ReadToken(); err != nil {
				break
			}
			if kind, n := d.StackIndex(d.StackDepth()); kind == '{' && n%2 == 1 {
				members++
			}
			depth = max(depth, d.StackDepth())
		}
		_, fits := scans(text, depth)
		if _, fitsLess := scans(text, depth-1); counted != members || !fits || depth > 0 && fitsLess {
			t.Errorf("%d members are counted as %d, or the depth is not %d", members, counted, depth)
		}
		want := As[[]jsontext.Value](text)
		if !slices.EqualFunc(items, want, func(a, b jsontext.Value) bool { return bytes.Equal(a, b) }) || CountItems(text) != len(want) {
			t.Errorf("the items are %s, want %s", items, want)
		}
		odd := len(text)%2 == 1
		kept := len(want) / 2
		if odd {
			kept = len(want) - kept
		}
		halved := MapItems(text, func(item jsontext.Value) jsontext.Value {
			if odd = !odd; odd {
				return nil
			}
			return item
		})
		if !halved.IsValid() || !Same(MapItems(text, func(item jsontext.Value) jsontext.Value { return item }), text) || CountItems(halved) != kept {
			t.Errorf("every other item is %s", halved)
		}
		if o := ParseObject(text); o != nil && depth < maxParsedDepth && len(o) <= maxTopMembers {
			whole := &Message{ID: []byte("1"), Result: o}
			parted, err := Parse(bytes.Join(whole.Parts(), nil))
			if err != nil || !bytes.Equal(parted.Bytes(), whole.Bytes()) || !bytes.Equal(ParseObject(bytes.Join(o.Parts(), nil)).Raw(), o.Raw()) {
				t.Errorf("in parts, the object is another: %v", err)
			}
		}
	})
}

func TestLongTextIsNotCopiedOutOfAMessage(t *testing.T) {
	long := strings.Repeat("\xe9", 2*maxText)
	m, err := Parse([]byte(`{"id":1,"error":{"code":1,"message":"a` + long + `","data":{"uri":"` + long + `"}}}`))
	if err != nil || len(m.Error.Message) > maxText || m.Error.Message[0] != 'a' || ParseObject(m.Error.Data).String("uri") != "" {
		t.Errorf("the message has %d bytes: %v", len(m.Error.Message), err)
	}
	if e := ParseEvent([]byte("id: " + long + "\nevent: message\ndata: 1\n\n")); e.ID != "" || string(e.Rest) != "event: message\n" {
		t.Errorf("the event keeps %d bytes", len(e.ID)+len(e.Rest))
	}
}

func TestTheEndOfAPlainRunIsFoundAtEveryOffset(t *testing.T) {
	for at := range 150 {
		for _, end := range []byte{'"', '\\', 0, 0x1f} {
			text := bytes.Repeat([]byte("a\xff !#]"), 25)
			if text[at] = end; plainRun(text) != at {
				t.Fatalf("%q at %d is found at %d", end, at, plainRun(text))
			}
		}
	}
}
