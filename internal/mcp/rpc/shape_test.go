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

// FuzzShape compares the quick counts and splits with what a full decoder finds.
func FuzzShape(f *testing.F) {
	for _, seed := range []string{
		`[1, "a:\"[", {"b":[{"c":null}]}, [] ]`, `{"a":"\\","b":{"c":"}"}}`, `[]`, `"x"`, "{" + manyMembers(70) + "}",
		`{"long":"` + strings.Repeat("x", longMember) + `","b":1}`,
	} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		counted, items := countMembers(text), slices.Collect(Items(text))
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
		if counted < members || counted > max(members, fewMembers) || deeperThan(text, depth) || depth > 0 && !deeperThan(text, depth-1) {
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
