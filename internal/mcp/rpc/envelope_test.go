package rpc

import (
	"bytes"
	"encoding/json"
	"math/rand/v2"
	"net/http"
	"strings"
	"testing"
	"unicode/utf8"

	"golang.org/x/net/http/httpguts"

	"github.com/mcpgw/mcpgw/internal/refusal"
)

var scanned = []struct{ body, id, method, name, uri, version string }{
	{body: `{"jsonrpc":"2.0","id":1,"method":"ping"}`, id: "1", method: "ping"},
	{body: ` { "params" : { "name" : "a\u00e9" } , "method" : "tools\/call", "id" : "x" } `, id: `"x"`, method: ToolsCall, name: "aé"},
	{body: `{"id":-12345678901234567890.5e3,"m\u0065thod":"resources/read","params":{"uri":"file:///a"}}`, id: "-12345678901234567890.5e3", method: ResourcesRead, uri: "file:///a"},
	{body: `{"method":"n","params":{"_meta" : {"` + MetaVersion + `":"2026-07-28","a":1}}}`, method: "n", version: ModernVersion},
	{body: `{"method":"n","params":{"name":1,"uri":null,"_meta":[],"arguments":{"name":"a","Name":"\ud800","name":"b"}}}`, method: "n"},
	{body: `{"method":"n","params":[{"name":"a"}],"other":1,"other":2}`, method: "n"},
	{body: `{"id":7,"result":{"method":"x"}}`, id: "7"},
	{body: `{"id":null,"error":{}}`, id: "null"},
}

var refused = map[refusal.Reason][]string{
	refusal.NotJSON: {
		``, ` `, `{`, `{"method":"a",}`, `{"method":"a"}}`, `{"method":"a"} {}`, `{method:"a"}`, `{1:2}`, `{"method"}`, "\ufeff{\"method\":\"a\"}",
		`{"method":"a","params":{"x":01}}`, `{"method":"a","params":{"_meta":{`, "{\"method\":\"a\",\"x\":\"\xff\"}", `{"method":"a"/**/}`, `[1`,
	},
	refusal.BadEnvelope: {
		`[]`, `[{"method":"a"}]`, `1`, `null`, `{}`, `{"id":1}`, `{"method":""}`, `{"method":1}`, `{"method":null}`, `{"method":"a","result":{}}`,
		`{"id":{},"method":"a"}`, `{"id":true,"method":"a"}`, `{"id":1,"id":2,"method":"a"}`, `{"ıd":1,"method":"a"}`,
		`{"method":"a","method":"a"}`, `{"METHOD":"a","result":1}`, `{"method":"a","method\u0000":"b"}`, `{"method":"a","method\ud800":"b"}`,
		`{"method":"a\u0000"}`, `{"method":"Tools/Call"}`, `{"method":"tools/list "}`, `{"method":"a","Params":{}}`, `{"method":"a","paramſ":{}}`,
		`{"method":"tools/call"}`, `{"method":"tools/call","params":{"name":["a"]}}`, `{"method":"tools/call","params":{"name":" a"}}`,
		`{"method":"tools/call","params":{"name":"a\n"}}`, `{"method":"tools/call","params":{"name":"a\ud800"}}`,
		`{"method":"a","params":{"name":1,"name":"b"}}`, `{"method":"a","params":{"urİ":"b"}}`, `{"method":"a","params":{"_META":{}}}`,
		`{"method":"a","params":{"_meta":{"ıo.modelcontextprotocol/protocolVersıon":"1"}}}`,
	},
}

func TestScanReadsTheEnvelope(t *testing.T) {
	for _, tc := range scanned {
		var e Envelope
		err := e.Scan([]byte(tc.body), 256)
		if err != nil || string(e.ID) != tc.id || e.Method != tc.method || e.Name != tc.name || e.URI != tc.uri || e.Version != tc.version {
			t.Errorf("%s: got %+v, %v", tc.body, e, err)
		}
	}
}

func TestScanRefusesWhatIsMalformedOrAmbiguous(t *testing.T) {
	for reason, bodies := range refused {
		for _, body := range bodies {
			if err := new(Envelope).Scan([]byte(body), 256); !refusal.Is(err, reason) {
				t.Errorf("%s: got %v, want %s", body, err, reason)
			}
		}
	}
}

func TestBracketsInStringsAreNotDepth(t *testing.T) {
	for body, deep := range map[string]bool{
		`{"method":"a","x":"[[[[\"[[[["}`: false, `{"method":"a","x":[[1],[2],[3],[4]]}`: false, `{"method":"a\\","x":[[[]]]}`: true,
	} {
		if err := new(Envelope).Scan([]byte(body), 3); (err != nil) != deep {
			t.Errorf("%s: got %v", body, err)
		}
	}
}

// compareWithStandardLibrary holds Scan to encoding/json, which folds case and takes the last duplicate:
// whatever Scan lets through, an upstream that uses it must read the same way.
func compareWithStandardLibrary(t *testing.T, body []byte) (accepted bool) {
	var e Envelope
	err := e.Scan(body, 256)
	valid := json.Valid(body) && utf8.Valid(body)
	if err != nil {
		if refusal.Is(err, refusal.NotJSON) && valid || !json.Valid(refusal.From(err).RPC(e.ID)) {
			t.Fatalf("%q is refused with %s", body, refusal.From(err).RPC(e.ID))
		}
		return false
	}
	var message struct {
		ID, Params json.RawMessage
		Method     string
	}
	if err := json.Unmarshal(body, &message); err != nil || !valid {
		t.Fatalf("%q is accepted, but encoding/json says %v", body, err)
	}
	var params struct {
		Name, URI string
		Meta      json.RawMessage `json:"_meta"`
	}
	var meta struct {
		Version string `json:"io.modelcontextprotocol/protocolVersion"`
	}
	// A field of another type stays empty, as it does in the envelope.
	_ = json.Unmarshal(message.Params, &params)
	_ = json.Unmarshal(params.Meta, &meta)
	if !bytes.Equal(e.ID, message.ID) || e.Method != message.Method || e.Name != params.Name || e.URI != params.URI || e.Version != meta.Version ||
		bytes.HasPrefix(params.Meta, []byte("{")) && !bytes.Equal(e.Meta, params.Meta) {
		t.Fatalf("%q is read as %+v, but by encoding/json as %+v %+v", body, e, message, params)
	}
	return true
}

func TestScanAgreesWithTheStandardLibrary(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	pick := func(options ...string) string { return options[random.IntN(len(options))] }
	var object func(depth int) string
	object = func(depth int) string {
		var members []string
		for range random.IntN(4) {
			value := pick(`"a"`, `"b"`, `"tools/call"`, `1`, `null`, `["a"]`)
			if depth < 2 && random.IntN(2) == 0 {
				value = object(depth + 1)
			}
			name := pick([][]string{
				{"id", "method", "method", "params", "params", "Method", `par\u0061ms`, "paramſ", "result"},
				{"name", "uri", "_meta", "NAME", `\u0075ri`, "arguments"},
				{MetaVersion, strings.ToLower(MetaVersion), "name"},
			}[depth]...)
			members = append(members, `"`+name+`"`+pick(":", " : ")+value)
		}
		return "{" + strings.Join(members, ",") + "}"
	}
	accepted := 0
	for range 20_000 {
		if compareWithStandardLibrary(t, []byte(object(0))) {
			accepted++
		}
	}
	if accepted < 500 {
		t.Errorf("only %d messages were compared", accepted)
	}
}

func FuzzEnvelope(f *testing.F) {
	for _, tc := range scanned {
		f.Add([]byte(tc.body))
	}
	for _, body := range append(refused[refusal.NotJSON], refused[refusal.BadEnvelope]...) {
		f.Add([]byte(body))
	}
	f.Fuzz(func(t *testing.T, body []byte) { compareWithStandardLibrary(t, body) })
}

func TestMirroredHeadersMustAgree(t *testing.T) {
	call, read := Envelope{Method: ToolsCall, Name: "a", Version: ModernVersion}, Envelope{Method: ResourcesRead, Name: "a", URI: "u"}
	for _, tc := range []struct {
		envelope Envelope
		header   http.Header
		agrees   bool
	}{
		{call, nil, true},
		{call, http.Header{HeaderMethod: {ToolsCall}, HeaderName: {"a"}, HeaderVersion: {ModernVersion}}, true},
		{call, http.Header{HeaderName: {"=?base64?YQ==?="}}, true},
		{call, http.Header{HeaderName: {"=?base64?YQ?="}}, false},
		{call, http.Header{HeaderName: {"a", "b"}}, false},
		{call, http.Header{HeaderName: {"A"}}, false},
		{call, http.Header{HeaderMethod: {""}}, false},
		{call, http.Header{HeaderVersion: {LegacyVersion}}, false},
		{read, http.Header{HeaderName: {"u"}, HeaderVersion: {LegacyVersion}}, true},
		{read, http.Header{HeaderName: {"a"}}, false},
		{Envelope{Method: PromptsGet, Name: "a"}, http.Header{HeaderName: {"b"}}, false},
	} {
		if err := tc.envelope.CheckHeaders(tc.header); tc.agrees && err != nil || !tc.agrees && !refusal.Is(err, refusal.HeaderMismatch) {
			t.Errorf("%+v with %v: got %v", tc.envelope, tc.header, err)
		}
	}
}

func FuzzEncodeHeader(f *testing.F) {
	for _, value := range []string{"", "plain", " padded ", "é", "a\r\nb", "=?base64?YQ==?=", "=?base64?="} {
		f.Add(value)
	}
	f.Fuzz(func(t *testing.T, value string) {
		if encoded := EncodeHeader(value); decodeHeader(encoded) != value || !httpguts.ValidHeaderFieldValue(encoded) {
			t.Errorf("%q is spelled %q", value, encoded)
		}
	})
}
