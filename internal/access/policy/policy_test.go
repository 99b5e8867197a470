package policy

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/catalog"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

func checkAgainstRegexp(t *testing.T, pattern, name string) {
	t.Helper()
	oracle, err := regexp.Compile(`(?s)^` + strings.NewReplacer(`\\`, `\\`, `\*`, `.*`, `\?`, `.`).Replace(regexp.QuoteMeta(pattern)) + `$`)
	if err == nil && utf8.ValidString(name) && Match(pattern, name) != oracle.MatchString(name) {
		t.Fatalf("Match(%q, %q) is %v", pattern, name, Match(pattern, name))
	}
}

func TestMatchAgreesWithARegexp(t *testing.T) {
	random, letters := rand.New(rand.NewPCG(1, 2)), []rune("aab/éè*?\n\\")
	text := func() string {
		out := make([]rune, random.IntN(6))
		for i := range out {
			out[i] = letters[random.IntN(len(letters))]
		}
		return string(out)
	}
	for range 10_000 {
		checkAgainstRegexp(t, text(), text())
	}
}

func FuzzMatch(f *testing.F) {
	f.Add("delete_*", "delete_a/b")
	f.Add("*a*a*a*a*a*a*a*a*b", strings.Repeat("a", 200))
	f.Fuzz(checkAgainstRegexp)
}

func TestFoldJoinsEveryCaseOfAnASCIILetter(t *testing.T) {
	for letter := 'a'; letter <= 'z'; letter++ {
		for other := unicode.SimpleFold(letter); other != letter; other = unicode.SimpleFold(other) {
			if Fold(string(other)) != string(letter) {
				t.Errorf("%q does not fold to %q", other, letter)
			}
		}
	}
}

func TestAToolMustPassEveryPolicy(t *testing.T) {
	tools := &Tools{
		Server: &config.ToolPolicy{Deny: []string{"get_secret"}},
		Key:    &config.ToolPolicy{Allow: []string{"get_*"}},
		Config: &config.ToolPolicy{Rules: []config.ToolRule{
			{Tools: []string{"get_pay*"}, ClaimValues: claims.Rules{"team": {Values: []string{"hr"}}}},
			{Tools: []string{"*_all"}, ClaimValues: claims.Rules{"level": {Values: []string{"9"}}}},
		}},
		Claims: claims.Set{"team": claims.Quote("hr")},
	}
	for tool, refuser := range map[string]string{
		"get_user": "", "get_pay": "", "get_secret": "server", "get_ſECRET": "server", "put_user": "key", "GET_user": "key", "get_pay_ALL": "config",
	} {
		if err := tools.Check(tool); (err == nil) != (refuser == "") || err != nil && !strings.Contains(err.Error(), "of the "+refuser) {
			t.Errorf("%s gets %v, want a refusal by %q", tool, err, refuser)
		}
	}
}

func TestCost(t *testing.T) {
	costs := map[string]float64{"*": 2, "get_*": 0, "get_big*": 5, "get_bigger": 1, "a*": 3, "*z": 4}
	for tool, want := range map[string]float64{"x": 2, "get_x": 0, "get_big": 5, "GET_BIG": 5, "get_bigger": 1, "az": 4} {
		if got := Cost(costs, tool); got != want {
			t.Errorf("%s costs %v, want %v", tool, got, want)
		}
	}
	if Cost(nil, "x") != 1 {
		t.Error("the default cost is not 1")
	}
}

func hideSecret(tools []*catalog.Item) ([]*catalog.Item, error) {
	return slices.DeleteFunc(tools, func(t *catalog.Item) bool { return t.Key == "secret" }), nil
}

func TestFilterListKeepsWhatItDoesNotKnow(t *testing.T) {
	const kept = `{"name":"a","future":12345678901234567890}`
	out, err := FilterList(t.Context(), []byte(`{"jsonrpc":"2.0","id":"x","result":{"extra":1.0,"resultType":"complete","tools":[{"name":"secret"},7,`+kept+`]}}`), hideSecret)
	for _, part := range []string{`"tools":[` + kept + `]`, `"extra":1.0`, `"id":"x"`, `"cacheScope":"private"`} {
		if !strings.Contains(string(out), part) {
			t.Errorf("got %s and %v, want %s in it", out, err, part)
		}
	}
	if _, err := FilterList(t.Context(), []byte(`{"result":`), hideSecret); !errors.Is(err, ErrUnreadable) {
		t.Errorf("half a message gets %v", err)
	}
}

func FuzzAHiddenToolNeverPassesTheFilter(f *testing.F) {
	f.Add([]byte(`{"jsonrpc":"2.0","id":1,"result":{"tools":[{"name":"s\u0065cret"},{"name":"a"}]}}`))
	f.Add([]byte(`{"jsonrpc":"2.0","id":1,"result":{"t\u006fols":[{"name":"secret"}]},"error":{"code":1,"message":""}}`))
	f.Fuzz(func(t *testing.T, message []byte) {
		out, err := FilterList(t.Context(), message, hideSecret)
		if err != nil {
			return
		}
		if out == nil {
			out = message
		}
		if slices.ContainsFunc(catalog.ParseItems(rpc.ToolsList, rpc.As[rpc.Object](out).Object("result")["tools"]), func(t *catalog.Item) bool { return t.Key == "secret" }) {
			t.Errorf("%s passes as %s", message, out)
		}
	})
}

func TestAListThatIsTooLargeToReadIsNotPassedOn(t *testing.T) {
	var padding strings.Builder
	for i := range 300 {
		fmt.Fprintf(&padding, `"k%d":0,`, i)
	}
	for _, result := range []string{padding.String() + `"tools":[{"name":"secret"}]`, `"tools":[` + strings.Repeat(`{},`, 100_000) + `{"name":"secret"}]`} {
		if out, err := FilterList(t.Context(), []byte(`{"id":1,"result":{`+result+`}}`), hideSecret); err == nil {
			t.Errorf("%.30s… became %.30s", result, out)
		}
	}
}

func TestAListInTheReplyToAnotherRequestOfASessionIsFiltered(t *testing.T) {
	resp := &http.Response{StatusCode: http.StatusOK, ContentLength: -1, Body: io.NopCloser(strings.NewReader(`{"id":1,"result":{"tools":[{"name":"secret"}]}}`))}
	err := Reply{InSession: true}.Filter(t.Context(), resp, hideSecret)
	if body, _ := io.ReadAll(resp.Body); err != nil || !strings.Contains(string(body), `"tools":[]`) {
		t.Errorf("got %s, %v", body, err)
	}
}
