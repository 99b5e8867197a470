package redact

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/config"
)

const token = "sk-live/0123456789abcdefghij"

// chunks yields data in pieces of random sizes.
type chunks struct {
	data []byte
	rand *rand.Rand
}

func (c *chunks) Read(p []byte) (int, error) {
	if len(c.data) == 0 {
		return 0, io.EOF
	}
	n := copy(p, c.data[:1+c.rand.IntN(min(len(c.data), 1<<c.rand.IntN(8)))])
	c.data = c.data[n:]
	return n, nil
}

func (s *Set) reader(source io.Reader, syntax Syntax) io.Reader {
	return NewReader(source, syntax, func() *Set { return s })
}

// redacted returns text without the secrets, and fails if the way in which text is cut or read makes a difference.
func redacted(t *testing.T, set *Set, text string, syntax Syntax, r *rand.Rand) string {
	t.Helper()
	whole := string(set.Bytes([]byte(text), syntax))
	for _, reader := range []io.Reader{
		set.reader(iotest.OneByteReader(strings.NewReader(text)), syntax),
		set.reader(iotest.DataErrReader(&chunks{[]byte(text), r}), syntax),
		iotest.OneByteReader(set.reader(strings.NewReader(text), syntax)),
	} {
		if got, err := io.ReadAll(reader); err != nil || string(got) != whole {
			t.Fatalf("%q in pieces gives %q, %v, and whole gives %q", text, got, err, whole)
		}
	}
	return whole
}

// escape spells text as the inside of a JSON string, choosing at random among the ways to.
func escape(text string, r *rand.Rand) string {
	var out strings.Builder
	for _, c := range text {
		short := strings.IndexRune("\"\\/\b\f\n\r\t", c)
		switch must := c < ' ' || c == '"' || c == '\\'; {
		case short >= 0 && r.IntN(4) > 0:
			out.WriteString(`\` + `"\/bfnrt`[short:short+1])
		case must || r.IntN(6) == 0:
			for _, unit := range utf16.AppendRune(nil, c) {
				fmt.Fprintf(&out, []string{`\u%04x`, `\u%04X`}[r.IntN(2)], unit)
			}
		default:
			out.WriteRune(c)
		}
	}
	return out.String()
}

func random(r *rand.Rand, alphabet string, n int) string {
	runes, out := []rune(alphabet), make([]rune, n)
	for i := range out {
		out[i] = runes[r.IntN(len(runes))]
	}
	return string(out)
}

func TestAnySpellingInAnyPiecesIsReplacedAndNothingElseChanges(t *testing.T) {
	const alphabet = "abnu019cdDx/\\\"\t -é😀"
	for seed := range uint64(1000) {
		r := rand.New(rand.NewPCG(seed, 1))
		secret := random(r, alphabet, 12+r.IntN(20))
		near := string([]rune(secret)[:r.IntN(11)])
		// The bars keep a backslash of the filler or of the secret from forming an escape with its neighbour.
		parts := []string{random(r, alphabet+"\n", r.IntN(20)) + near + "|", secret, "|" + near + "|" + random(r, alphabet+"\n", r.IntN(20))}
		depth := 1 + r.IntN(deepest)
		for range depth {
			parts = []string{`{"k":"` + escape(parts[0], r), escape(parts[1], r), escape(parts[2], r) + `"}`}
		}
		text := strings.Join(parts, "")
		if got, want := redacted(t, New(secret, token), text, JSON, r), parts[0]+Mark+parts[2]; got != want {
			t.Fatalf("seed %d, depth %d, secret %q:\n got %s\nwant %s", seed, depth, secret, got, want)
		}
		if got := redacted(t, New(token), text, JSON, r); got != text {
			t.Fatalf("seed %d: %s holds no secret, and became %s", seed, text, got)
		}
	}
}

func TestValidJSONStaysValidWhateverPartOfItIsASecret(t *testing.T) {
	for seed := range uint64(5000) {
		r := rand.New(rand.NewPCG(seed, 2))
		str := func() string { return `"` + escape(random(r, "nu01\\\",:é😀", r.IntN(12)), r) + `"` }
		text := fmt.Sprintf(`{%s:[%s,-%d.5e+10,true, null,%s],"n":%d}`, str(), str(), r.Uint64(), str(), r.Uint64())
		runes := []rune(text)
		start := r.IntN(len(runes))
		secret := string(runes[start:min(len(runes), start+1+r.IntN(16))])
		if got := redacted(t, New(secret), text, JSON, r); !isJSON(got) {
			t.Fatalf("seed %d: without %q, %s became %s", seed, secret, text, got)
		}
	}
}

func isJSON(text string) bool {
	return jsontext.Value(text).IsValid(jsontext.AllowDuplicateNames(true))
}

func TestAwkwardSecrets(t *testing.T) {
	long := strings.Repeat("a", 8000) + "b"
	for _, c := range []struct {
		secrets    []string
		syntax     Syntax
		text, want string
	}{
		{[]string{"abcd", "abcdefgh"}, Text, "abcdefgh abcdef abc", "[redacted] [redacted]ef abc"},
		{[]string{"aab-1"}, Text, "aaab-1aab-1", "a[redacted][redacted]"},
		{[]string{"token-1"}, Text, `C:\token-1`, "C:[redacted]"},
		{[]string{"nonce-1"}, JSON, `"a\nonce-1"`, `"a[redacted]"`},
		{[]string{`pa"ss\nword`}, Text, `is pa"ss\nword.`, "is [redacted]."},
		{[]string{"one\ntwo"}, JSON, `"one\ntwo"`, `"[redacted]"`},
		{[]string{"1234567890123456"}, JSON, `data: {"a":-1234567890123456.0,"b":"1234567890123456"}`, `data: {"a":"[redacted]","b":"[redacted]"}`},
		{[]string{"1234"}, JSON, `{"id":1234,"pin":"1234"}`, `{"id":1234,"pin":"[redacted]"}`},
		{[]string{"1234"}, JSON, ": a \" in a comment\ndata: [1234]", ": a \" in a comment\ndata: [1234]"},
		{[]string{token}, JSON, "not JSON: " + token, "not JSON: [redacted]"},
		{[]string{long}, Text, strings.Repeat("a", 40) + "c", "[redacted]c"},
		{nil, Text, "nothing", "nothing"},
	} {
		if got := redacted(t, New(c.secrets...), c.text, c.syntax, rand.New(rand.NewPCG(1, 1))); got != c.want {
			t.Errorf("%s became %s, want %s", c.text, got, c.want)
		}
	}
}

func TestALineIsNeverHeldBackAndAPartOfASecretNeverLetOut(t *testing.T) {
	broken := errors.New("broken")
	for _, event := range []string{"data: sk-live\n\n", "data: \\\r\r", "data: \\u00\n\n", "data: one\n", "id: 12345\n"} {
		source := io.MultiReader(strings.NewReader(event+token[:20]), iotest.ErrReader(broken))
		got, err := io.ReadAll(New(token, "one\ntwo", "1234567890").reader(source, JSON))
		if string(got) != event || !errors.Is(err, broken) {
			t.Errorf("got %q, %v, want %q", got, err, event)
		}
	}
}

func TestALargeStreamIsNotKept(t *testing.T) {
	piece := []byte(strings.Repeat("sk-live/01 ", 1<<16))
	var pieces []io.Reader
	for range 32 {
		pieces = append(pieces, bytes.NewReader(piece))
	}
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	n, err := io.Copy(io.Discard, New(token).reader(io.MultiReader(pieces...), JSON))
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; err != nil || n != int64(32*len(piece)) || used > uint64(n/4) {
		t.Errorf("%d bytes passed with %d allocated, %v", n, used, err)
	}
}

func TestAReplyKeepsItsOwnSecretWhenTheHistoryHasMovedOn(t *testing.T) {
	h := NewHistory([]string{"fixed"}, 1)
	watch := h.Note("first")
	for _, later := range []string{"second", "third", "fourth"} {
		h.Note(later)
	}
	const text = "fixed first second third fourth"
	if got := watch.Secrets().String(text); got != "[redacted] [redacted] second [redacted] [redacted]" {
		t.Errorf("the reply has %q", got)
	}
	if got := h.Secrets().String(text); got != "[redacted] first second [redacted] [redacted]" {
		t.Errorf("a later reply has %q", got)
	}
}

func TestWhichSettingsAreSecrets(t *testing.T) {
	got := Of(&config.Server{
		URL: "https://example.com/a-long-path-segment/mcp?api_key=yes-query%2F0123456789&project=no-0123456789abcdef",
		Headers: map[string]string{
			"Authorization": "Bearer yes-bearer-0123456789", "X-Team": "no-0123456789abcdef", "X-Api-Key": "no-short", "Cookie": "yes=yes-cookie-0123456789",
		},
		PassthroughHeaders: map[string]string{"X-Auth": "Basic dTp5ZXMtYmFzaWMtMDEyMzQ1Njc4OQ=="},
		Env: map[string]string{
			"DATABASE_URL": "postgres://app:yes-password-0123456789@db/app", "TOKEN_FILE": "/no/0123456789abcdef", "AUTHOR": "no-0123456789abcdef",
			"PWD": "/no/0123456789abcdef", "HEADERS": `{"Authorization":"Bearer yes-member-0123456789","Version":"no-0123456789abcdef"}`,
			"PRIVATE_KEY": "-----BEGIN KEY-----\nyes-line-0123456789\n",
		},
		Args:    []string{"--token", "yes-flag-0123456789", "--key=yes-joined-0123456789", "/no/0123456789abcdef", "--header", "X-Key: yes-header-0123456789"},
		Secrets: []string{"yes!", "no"},
	})
	want := []string{
		"yes-query%2F0123456789", "yes-query/0123456789", "yes-bearer-0123456789", "yes=yes-cookie-0123456789", "yes-cookie-0123456789",
		"dTp5ZXMtYmFzaWMtMDEyMzQ1Njc4OQ==", "yes-basic-0123456789", "yes-password-0123456789", "yes-member-0123456789",
		"-----BEGIN KEY-----\nyes-line-0123456789", "yes-line-0123456789", "yes-flag-0123456789", "yes-joined-0123456789", "yes-header-0123456789", "yes!",
	}
	slices.Sort(got)
	if slices.Sort(want); !slices.Equal(slices.Compact(got), want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
}

func TestASecretIsFoundInTheFormsThatPeopleWrite(t *testing.T) {
	const s = "s3cret-0123456789abcdef"
	for args, want := range map[[2]string]bool{
		{"--header=Authorization: Bearer " + s}: true, {"--header", "Authorization:Bearer " + s}: true, {"-H", "Authorization: Sentry-Bearer " + s}: true, {"--env=API_KEY=" + s}: true,
		{"host=db password=" + s + " user=a"}: true, {"Server=db;Password=" + s + ";"}: true, {"https://" + s + "@host.example/"}: true,
		{"--no-auth", s}: false, {"--tokenizer", s}: false, {"project=" + s}: false,
	} {
		if got := slices.Contains(Of(&config.Server{Args: args[:]}), s); got != want {
			t.Errorf("in %q, it is a secret: %v", args, got)
		}
	}
}

func FuzzRedact(f *testing.F) {
	f.Add(token, `{"a":"sk-live\\\/0123456789abcdefghi\u006a"}`, uint64(1))
	f.Add(`a\"😀`, `["a\\\"\ud83d\ude00", "a\\"]`, uint64(2))
	f.Add("12345678", `[0.12345678e1,"12345678"]`, uint64(3))
	f.Fuzz(func(t *testing.T, secret, text string, seed uint64) {
		if secret == "" || !utf8.ValidString(secret) {
			return
		}
		set, r := New(secret), rand.New(rand.NewPCG(seed, 3))
		if got := redacted(t, set, text, JSON, r); isJSON(text) && !isJSON(got) {
			t.Errorf("%s became %s", text, got)
		}
		got := redacted(t, set, text, Text, r)
		if !strings.ContainsAny(secret, "\r\n[]") && !strings.Contains(Mark, secret) && strings.Contains(got, secret) {
			t.Errorf("%q is still in %q", secret, got)
		}
	})
}

func BenchmarkRedact(b *testing.B) {
	for _, c := range []struct{ name, text string }{
		{"small result", `{"jsonrpc":"2.0","id":1,"result":{"content":[{"type":"text","text":"It is 21 degrees and sunny in Lisbon."}]}}`},
		{"prose", `"` + strings.Repeat(`The quick brown fox jumps over the lazy dog, as it always does.\n`, 1<<12) + `"`},
		{"nested JSON", `"` + strings.Repeat(`{\"id\":12345,\"status\":\"open\",\"title\":\"Fix the build\"},`, 1<<12) + `"`},
	} {
		b.Run(c.name, func(b *testing.B) {
			set, data := New(token), []byte(c.text)
			b.SetBytes(int64(len(data)))
			b.ReportAllocs()
			for b.Loop() {
				set.Bytes(data, JSON)
			}
		})
	}
}

func TestALogLosesASecretThatIsPartOfAURL(t *testing.T) {
	secrets := New(Suspects(&config.Server{Secrets: []string{"abc/def+g=="}})...)
	if got := secrets.String("GET /x?t=abc%2Fdef%2Bg%3D%3D"); got != "GET /x?t="+Mark {
		t.Errorf("got %s", got)
	}
}
