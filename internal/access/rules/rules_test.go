package rules

import (
	"cmp"
	"context"
	"fmt"
	"math/big"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/access/policy"
	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/rights"
)

var ana = &caller.Caller{Rights: rights.Rights{Claims: claims.Set{"sub": []byte(`"ana"`), "email": []byte(`"ana@example.com"`), "accounts": []byte(`["a1","a2"]`)}}}

func compile(t testing.TB, when string) *policy.Tools {
	p := &config.ToolPolicy{Rules: []config.ToolRule{{Tools: []string{"t"}, When: when, Then: config.ThenDeny}}}
	if err := p.Compile(); err != nil {
		t.Fatal(err)
	}
	return &policy.Tools{Server: p}
}

// outcome returns true, false, error or refused.
func outcome(tools *policy.Tools, arguments string) string {
	switch verdicts, err := (&Call{Caller: ana, Arguments: []byte(arguments)}).Judge(context.Background(), tools.Deciding("t")); {
	case err != nil:
		return "refused"
	case verdicts[0].Err != nil && verdicts[0].Holds:
		return "error"
	default:
		return fmt.Sprint(verdicts[0].Holds)
	}
}

func TestWhatAServerMightReadOtherwiseNeverPasses(t *testing.T) {
	for when, cases := range map[string]map[string]string{
		"args.a > 100": {
			`{"a":1e2}`: "false", `{"a":100.5}`: "true", `{"a":"5"}`: "error", `{}`: "error", `{"a":100.00000000000000001}`: "error", `{"a":-1e999}`: "error",
			`{"a":1,"id":12345678901234567890}`: "false", `{"a":1,"b":{"c":1,"\u0043":2}}`: "refused", `{"a":1,"a\u0000":2}`: "refused", `{"a":1,"b":"\ud800"}`: "refused", `[]`: "refused",
			`{"a":1,"b":[` + strings.Repeat("0,", maxValues) + `0]}`: "refused",
		},
		"has(args.force) && args.force == true": {`{}`: "false", `{"force":false}`: "false", `{"force":"true"}`: "error", `{"force":null}`: "error", `{"Force":true}`: "refused"},
		"args.?o.?skip.orValue(false)":          {`{"o":{}}`: "false", `{"o":{"ſkip":true}}`: "refused", `{"o":{"skip":1}}`: "error", `{"o":"{\"skip\":true}"}`: "error"},
		"args.o == {'f': true}":                 {`{"o":{"f":true}}`: "true", `{"o":{"g":true}}`: "false", `{"o":{"f":"true"}}`: "error", `{"o":{"F":true}}`: "refused"},
		"args.?f == optional.of(true)":          {`{}`: "false", `{"f":true}`: "true", `{"f":"true"}`: "error"},
		"args.exists(k, k in ['force'])":        {`{"a":1}`: "false", `{"Force":1}`: "refused"},
		"string(args.id) in ['1234567', '0']":   {`{"id":1234567}`: "true", `{"id":"1234567"}`: "true", `{"id":-0}`: "true", `{"id":1}`: "false", `{"id":[1]}`: "error"},
		"'k' in args":                           {`{}`: "false", `{"K":1}`: "refused", `{"id":12345678901234567890}`: "false"},
		"args.a != null":                        {`{"a":null}`: "false", `{"a":1}`: "true"},
		"args.a in ['x', 'y']":                  {`{"a":"z"}`: "false", `{"a":"y"}`: "true", `{"a":["x"]}`: "error"},
		"5 in args.a":                           {`{"a":[]}`: "false", `{"a":[4,5.0]}`: "true", `{"a":[4,"5"]}`: "error", `{"a":[5.00000000000000000001]}`: "error", `{"a":5}`: "error"},
		"args.a == [5]":                         {`{"a":[4]}`: "false", `{"a":["5"]}`: "error"},
		"args.exists(k, args[k] == 5)":          {`{"a":4}`: "false", `{"a":5.00000000000000000001}`: "error"},
		"args.a.all(x, args.a.all(y, x == y))":  {`{"a":[1,2]}`: "false", `{"a":[` + strings.Repeat("0,", 50_000) + `0]}`: "error"},
		"within(args.p, '/etc/')": {
			`{"p":"/etc"}`: "true", `{"p":"/tmp/..//etc/./x"}`: "true", `{"p":"/etcetera"}`: "false", `{"p":"../etc/x"}`: "error", `{"p":"/tmp\\..\\etc"}`: "error", `{"p":"/etc\u0000"}`: "error",
		},
		"within(args.p, 'docs')": {`{"p":"./docs/a"}`: "true", `{"p":"src"}`: "false", `{"p":"../x/docs"}`: "error", `{"p":"/docs"}`: "error", `{"p":"~/docs"}`: "error"},
		"host(args.u) in ['a.test', '127.0.0.1']": {
			`{"u":"HTTP://A.test.:80/"}`: "true", `{"u":"http://b.test/a.test"}`: "false", `{"u":"http://[::ffff:7f00:1]/"}`: "true", `{"u":"http://2130706433/"}`: "error",
			`{"u":"http://0x7f.0x1/"}`: "error", `{"u":"http://b.test@a.test/"}`: "error", `{"u":"http://ａ.test/"}`: "error", `{"u":"a.test"}`: "error", `{"u":"http:///a.test"}`: "error",
		},
	} {
		tools := compile(t, when)
		for arguments, want := range cases {
			if got := outcome(tools, arguments); got != want {
				t.Errorf("%s on %.80s is %s, want %s", when, arguments, got, want)
			}
		}
	}
}

// speller writes JSON in a way of its own each time.
type speller struct{ *rand.Rand }

func (s speller) text(text string) string {
	out := `"`
	for _, r := range text {
		if s.IntN(3) > 0 {
			out += string(r)
			continue
		}
		for _, unit := range utf16.Encode([]rune{r}) {
			out += fmt.Sprintf([]string{`\u%04x`, `\u%04X`}[s.IntN(2)], unit)
		}
	}
	return out + `"`
}

// number spells digits × 10^-scale.
func (s speller) number(digits string, scale int) string {
	zeros := s.IntN(25)
	digits, scale = digits+strings.Repeat("0", zeros), scale+zeros
	point := 1 + s.IntN(len(digits))
	return fmt.Sprintf("%s%s%d", strings.TrimSuffix(digits[:point]+"."+digits[point:], "."), []string{"e", "E"}[s.IntN(2)], len(digits)-point-scale)
}

func (s speller) object(members [][2]string) string {
	var parts []string
	for _, i := range s.Perm(len(members)) {
		parts = append(parts, s.text(members[i][0])+strings.Repeat(" ", s.IntN(2))+":"+members[i][1])
	}
	return "{" + strings.Join(parts, ",\n") + "}"
}

func TestNoSpellingGetsPastARuleOrUsesTheApprovalOfAnotherValue(t *testing.T) {
	s, tools := speller{rand.New(rand.NewPCG(1, 6))}, compile(t, "has(args.amount) && args.amount > 100 || has(args.to.kind) && args.to.kind == 'é😀/'")
	amounts := []struct {
		digits string
		scale  int
	}{{"1", -2}, {"99", 0}, {"1005", 1}, {"101", 0}, {"1000000000000000000001", 19}, {"1000000000000000000002", 19}, {"9007199254740993", 0}, {"9007199254740992", 0}, {"1", 400}, {"1", 401}}
	values, spellings, passed := map[string]string{}, map[string]string{}, 0
	for range 20_000 {
		var members, to [][2]string
		var value []string
		forbidden := false // by the most lenient server: any letter case, any of repeated keys, and exact decimals
		for range s.IntN(3) {
			name, amount := []string{"amount", "amount", "Amount", "other"}[s.IntN(4)], amounts[s.IntN(len(amounts))]
			exact, _ := new(big.Rat).SetString(fmt.Sprintf("%se%d", amount.digits, -amount.scale))
			forbidden = forbidden || name != "other" && exact.Cmp(big.NewRat(100, 1)) > 0
			members, value = append(members, [2]string{name, s.number(amount.digits, amount.scale)}), append(value, name+"="+exact.String())
		}
		for range s.IntN(3) {
			name, kind := []string{"kind", "kind", "\u212aind", "x"}[s.IntN(4)], []string{"é😀/", "e\u0301😀/", "e"}[s.IntN(3)]
			forbidden = forbidden || name != "x" && kind == "é😀/"
			to, value = append(to, [2]string{name, s.text(kind)}), append(value, "to."+name+"="+kind)
		}
		arguments := s.object(append(members, [2]string{"to", s.object(to)}))
		got := outcome(tools, arguments)
		switch {
		case got == "false" && forbidden:
			t.Fatalf("%s passes", arguments)
		case got == "false":
			passed++
		case got == "refused":
			continue
		}
		slices.Sort(value)
		spelling, err := canonical([]byte(arguments))
		key := strings.Join(value, " ")
		if err != nil || cmp.Or(values[string(spelling)], key) != key || cmp.Or(spellings[key], string(spelling)) != string(spelling) {
			t.Fatalf("%s is %s, which stood for %q; its value had been %s (%v)", arguments, spelling, values[string(spelling)], spellings[key], err)
		}
		values[string(spelling)], spellings[key] = key, string(spelling)
	}
	if passed < 1000 || len(values) < 500 {
		t.Errorf("only %d calls passed, and there were %d values", passed, len(values))
	}
}

func FuzzArguments(f *testing.F) {
	f.Add(`{"b":[1.50e1,-0.0,1e-40,true,null],"\u0061":{"c":"\/"}}`)
	f.Fuzz(func(t *testing.T, arguments string) {
		var before, after map[string]any
		if jsontext.Value(arguments).Kind() != '{' || json.Unmarshal([]byte(arguments), &before) != nil {
			_, _ = parse([]byte(arguments), true) // it must not panic
			return
		}
		once, err := canonical([]byte(arguments))
		twice, _ := canonical(once)
		if err != nil || json.Unmarshal(once, &after) != nil || !reflect.DeepEqual(before, after) || string(once) != string(twice) {
			t.Fatalf("%s became %s and then %s: %v", arguments, once, twice, err)
		}
	})
}

func TestACallUnderNoRuleAllocatesNothingForThem(t *testing.T) {
	tools, history := compile(t, "args.a > 1"), History{Config: &config.Config{}}
	if n := testing.AllocsPerRun(100, func() {
		if tools.Deciding("other") != nil || history.Note(t.Context(), ana, "s", "other") != nil {
			t.Fatal("a rule applies")
		}
	}); n != 0 {
		t.Errorf("it allocates %v times", n)
	}
}

// BenchmarkRule measures all that rules add to a call that passes them.
func BenchmarkRule(b *testing.B) {
	var e rpc.Envelope
	if err := e.Scan([]byte(`{"id":1,"method":"tools/call","params":{"name":"t","arguments":{"account":"a2","amount":42.5,"path":"/srv/shared/a","note":"for the late delivery"}}}`), 9); err != nil {
		b.Fatal(err)
	}
	for name, tools := range map[string]*policy.Tools{
		"none": {}, "bound": compile(b, "args.amount > 100"), "claims": compile(b, "!(args.account in claims.accounts)"), "within": compile(b, "!within(args.path, '/srv/shared')"),
	} {
		history := History{Config: &config.Config{}}
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if named := tools.Deciding("t"); named != nil {
					arguments, _ := e.Arguments()
					if verdicts, err := (&Call{Caller: ana, Arguments: arguments}).Judge(b.Context(), named); err != nil || verdicts[0].Holds {
						b.Fatal(verdicts, err)
					}
				}
				_ = history.Note(b.Context(), ana, "s", "t")
			}
		})
	}
}
