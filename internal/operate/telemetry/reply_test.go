package telemetry

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

func scan(reply string, events bool, piece int) *replyScanner {
	s := &replyScanner{events: events, message: messageScanner{keeps: true}}
	for p := range slices.Chunk([]byte(reply), piece) {
		s.write(p)
	}
	return s
}

var messages = map[string]Outcome{
	`{"jsonrpc":"2.0","id":1,"result":{"content":[]}}`:                                 OK,
	`{ "result" : { "content" : [ "}\\" ] , "isError" : true } , "id" : 1 }`:           ToolError,
	`{"r\u0065sult":{"\u0069\u0073\u0045\u0072\u0072\u006f\u0072":true}}`:              ToolError,
	`{"result":{"isError":false,"structuredContent":{"isError":true,"error":{}}}}`:     OK,
	`{"result":{"content":[{"text":"\"isError\":true"}],"x\"isError":true,"error":1}}`: OK,
	`{"result":{},"_meta":{"isError":true},"isError":true,"error":null}`:               OK,
	`{"error":{"code":1,"message":"no"},"result":null}`:                                Failed,
	`{"method":"notifications/message","params":{"result":{},"error":{}}}`:             "",
	`{"result":{"content":[`: "",
}

func TestOutcomeIsFoundInPiecesOfAnySize(t *testing.T) {
	for message, want := range messages {
		for piece := 1; piece <= len(message); piece++ {
			if got := scan(message, false, piece).answer; got != want {
				t.Fatalf("%s in pieces of %d: got %q, want %q", message, piece, got, want)
			}
			for _, end := range []string{"\n", "\r", "\r\n"} {
				stream := `: {"error":{}}` + "\n\nid: 1\ndata:\n\ndata: {\"method\":\"x\"}\n\nevent: message\ndata:" + strings.Replace(message, "{", "{\ndata: ", 1) + "\n\n"
				if got := scan(strings.ReplaceAll(stream, "\n", end), true, piece).answer; got != want {
					t.Fatalf("%q with %q in pieces of %d: got %q, want %q", stream, end, piece, got, want)
				}
			}
		}
	}
}

func TestLargeResultIsNotHeld(t *testing.T) {
	s, text := &replyScanner{}, bytes.Repeat([]byte(`some \"text\"\n `), 2048)
	s.write([]byte(`{"result":{"content":[{"text":"`))
	if n := testing.AllocsPerRun(100, func() { s.write(text) }); n != 0 {
		t.Errorf("a piece of a result costs %v allocations", n)
	}
	if s.write([]byte(`"}],"isError":true}}`)); s.answer != ToolError {
		t.Errorf("got %q", s.answer)
	}
}

// FuzzReplyScanner compares the scanner with a decoder.
func FuzzReplyScanner(f *testing.F) {
	for message := range messages {
		f.Add(message, uint8(3))
	}
	f.Fuzz(func(t *testing.T, reply string, size uint8) {
		piece := int(size) + 1
		if whole, parts := scan(reply, true, len(reply)+1), scan(reply, true, piece); whole.answer != parts.answer {
			t.Fatalf("as a stream it is %q whole, and %q in pieces", whole.answer, parts.answer)
		}
		got := scan(reply, false, piece)
		var message, result map[string]jsontext.Value
		if json.Unmarshal([]byte(reply), &message) != nil {
			return
		}
		_ = json.Unmarshal(message["result"], &result) // a result need not be an object
		want, kept := Outcome(""), message["result"]
		switch {
		case message["error"] != nil && message["error"].Kind() != 'n':
			want, kept = Failed, message["error"]
		case result["isError"].Kind() == 't':
			want = ToolError
		case kept != nil:
			want = OK
		}
		if got.answer != want || len(reply) < MaxPayload && !bytes.Equal(bytes.TrimSpace(got.message.kept), kept) {
			t.Fatalf("got %q and %s, want %q and %s", got.answer, got.message.kept, want, kept)
		}
	})
}
