package claims

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

func mustParse(t *testing.T, text string) Set {
	t.Helper()
	s, err := Parse([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestParseRefusesWhatParsersReadDifferently(t *testing.T) {
	for _, text := range []string{`{"sub":"a","sub":"b"}`, `{"sub":"a","s\u0075b":"b"}`, `{"a":{"b":1,"b":2}}`, "{\"sub\":\"\xff\"}", `{"sub":"\ud800"}`, `[]`, `{} {}`, ``} {
		if _, err := Parse([]byte(text)); err == nil {
			t.Errorf("%s is accepted", text)
		}
	}
}

func TestReadingClaims(t *testing.T) {
	s := mustParse(t, `{"big":12345678901234567890,"yes":true,"null":null,"list":["a b",1,{},""],"scp":["a b","c"],
		"a.b":"flat","a":{"b":"nested","c":{"d":["deep"]}},"Sub":"other case"}`)
	for name, want := range map[string][]string{
		"big": {"12345678901234567890"}, "yes": {"true"}, "null": nil, "list": {"a b", "1"}, "scp": {"a", "b", "c"},
		"a.b": {"flat"}, "a.c.d": {"deep"}, "a": nil, "a.x": nil, "sub": nil,
	} {
		if got := s.Strings(name); !slices.Equal(got, want) {
			t.Errorf("%s is %q, want %q", name, got, want)
		}
	}
	if s.Has("null") || !s.Has("a.c") || s.String("null", "list", "yes") != "true" {
		t.Error("null counts as present, or a list as text")
	}
}

func TestATimeIsANumberThatCannotOverflow(t *testing.T) {
	for text, want := range map[string]string{
		`1.5`: "1970-01-01T00:00:01.5Z", `-1e30`: "1970-01-01T00:00:00Z", `1e30`: "9999-12-31T00:00:00Z", `1e999`: "", `"1"`: "", `null`: "",
	} {
		got := ""
		if at, ok := mustParse(t, `{"exp":`+text+`}`).Time("exp"); ok {
			got = at.UTC().Format(time.RFC3339Nano)
		}
		if got != want {
			t.Errorf("%s is %q, want %q", text, got, want)
		}
	}
}

func TestRulesMatchWholeValues(t *testing.T) {
	for _, row := range []struct {
		claim, matchType, values, value string
		want                            bool
	}{
		{"x", Exact, "a b", `"b"`, true},
		{"x", Exact, "a", `["a"]`, true},
		{"x", Exact, "a", `["a","b"]`, false},
		{"x", Exact, "a", `"A"`, false},
		{"x", Exact, "true", `true`, true},
		{"aud", Exact, "a", `["b","a"]`, true},
		{"scope", Exact, "a", `"a b"`, false},
		{"scope", Contains, "a", `"a b"`, true},
		{"x", Contains, "a", `"a b"`, false},
		{"x", Contains, "a", `{"a":"a"}`, false},
		{"x", ContainsAll, "a b", `["a"]`, false},
		{"x", Regex, "a|b", `"ab"`, false},
		{"x", Regex, "a", `"a\n"`, false},
		{"x", Regex, "(?m)a$", `"a\nb"`, false},
		{"x", Regex, `@a\.b$`, `"x@a.b"`, true},
		{"x", Regex, `@a\.b$`, `"x@a.b\n"`, false},
		{"x", Regex, `@a\.b$`, `"x@a.b.c"`, false},
		{"x", Regex, "^a", `"ab"`, true},
		{"x", Regex, "(@a$|@b$)", `"x@b"`, true},
		{"x", Regex, "^a$|b", `"abc"`, false},
		{"x", Regex, `a\$`, `"ba$"`, false},
		{"x", Regex, "[^b]", `"aa"`, false},
		{"x", Regex, "a.", `["x","ab"]`, true},
		{"x", Regex, ".*", `null`, false},
	} {
		rule := &Rule{Values: strings.Fields(row.values), MatchType: row.matchType}
		if err := rule.Compile(); err != nil {
			t.Fatal(err)
		}
		if m := (Rules{row.claim: rule}).Check(mustParse(t, fmt.Sprintf(`{%q:%s}`, row.claim, row.value))); (m == nil) != row.want {
			t.Errorf("%+v: got %v", row, m)
		}
	}
}

func TestABadRuleDoesNotCompile(t *testing.T) {
	for _, rule := range []*Rule{nil, {}, {Values: []string{"a"}, MatchType: "prefix"}, {Values: []string{"a)|(.*"}, MatchType: Regex}} {
		if rule.Compile() == nil {
			t.Errorf("%+v compiles", rule)
		}
	}
}

func TestContainsAndContainsAllAgreeWithSets(t *testing.T) {
	random, names := rand.New(rand.NewPCG(1, 2)), []string{"a", "ab", "a b", "A", "b", "é"}
	members := func(mask int) (out []string) {
		for i, name := range names {
			if mask>>i&1 == 1 {
				out = append(out, name)
			}
		}
		return out
	}
	for range 2000 {
		have, want, s := random.IntN(64), 1+random.IntN(63), Set{}
		s.PutStrings("groups", members(have))
		for matchType, holds := range map[string]bool{Contains: have&want != 0, ContainsAll: have&want == want} {
			if (&Rule{Values: members(want), MatchType: matchType}).matches(s, "groups") != holds {
				t.Fatalf("%q %s %q is not %v", members(have), matchType, members(want), holds)
			}
		}
	}
}

func TestTheMismatchNamesTheIssuerFirstAndHintsAtASlash(t *testing.T) {
	rule := &Rule{Values: []string{"https://idp/"}}
	m := Rules{"a": rule, "aud": rule, "iss": rule}.Check(mustParse(t, `{"iss":"https://idp"}`))
	if m.Claim != "iss" || !strings.Contains(m.Error(), "trailing slash") {
		t.Errorf("got %v", m)
	}
	if m := (Rules{"groups": {Values: []string{"eng", "ops"}, MatchType: "containsAll"}}).Check(mustParse(t, `{"groups":["eng"]}`)); strings.Contains(m.Error(), "slash") {
		t.Errorf("got %v", m)
	}
}

func FuzzClaimsSurviveEncoding(f *testing.F) {
	f.Add(`{"a":{"b":["x",1]},"scope":"a  b","exp":1e9}`, "a.b")
	f.Add(`{"\u00e9": "\n"}`, "é")
	f.Fuzz(func(t *testing.T, text, name string) {
		s, err := Parse([]byte(text))
		if err != nil {
			return
		}
		data, err := s.JSON()
		if err != nil {
			t.Fatal(err)
		}
		again := mustParse(t, string(data))
		before, _ := s.Time(name)
		after, _ := again.Time(name)
		if !slices.Equal(s.Strings(name), again.Strings(name)) || s.Has(name) != again.Has(name) || !before.Equal(after) {
			t.Errorf("%q differs between %s and %s", name, text, data)
		}
	})
}
