package relay

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

const jsonType, streamType = "application/json", "text/event-stream"

func response(contentType string, body io.Reader) *http.Response {
	return &http.Response{StatusCode: http.StatusOK, Header: http.Header{"Content-Type": {contentType}}, ContentLength: -1, Body: io.NopCloser(body)}
}

func censor(message []byte) ([]byte, error) {
	if !bytes.Contains(message, []byte("secret")) {
		return nil, nil
	}
	return bytes.ReplaceAll(message, []byte("secret"), []byte("-")), nil
}

func rewrite(rw Rewriter, contentType string, body io.Reader) (string, error) {
	resp := response(contentType, body)
	if err := rw.Apply(context.Background(), resp); err != nil {
		return "", err
	}
	data, err := io.ReadAll(resp.Body)
	return string(data), err
}

func TestRewriter(t *testing.T) {
	large, errUnreadable := "data: secret"+strings.Repeat("x", 100)+"\n\n", errors.New("unreadable")
	strict, lenient := Rewriter{Change: censor, Limit: 64}, Rewriter{Change: censor, Limit: 64, Lenient: true}
	failing := Rewriter{Change: func([]byte) ([]byte, error) { return nil, errUnreadable }, Limit: 64}
	for name, tc := range map[string]struct {
		rw                      Rewriter
		contentType, body, want string
		err                     error
	}{
		"JSON":                      {strict, jsonType, "a secret", "a -", nil},
		"large JSON":                {strict, jsonType, large, "", rpc.ErrTooLarge},
		"large JSON, lenient":       {lenient, jsonType, large, large, nil},
		"unreadable JSON":           {failing, jsonType, "secret", "", errUnreadable},
		"event":                     {strict, streamType, ": hi\n\nid: 1\ndata: a\ndata: secret\n\n", ": hi\n\nid: 1\ndata: a\ndata: -\n\n", nil},
		"event with no blank line":  {strict, streamType, "data: secret", "data: -\n\n", nil},
		"large event":               {strict, streamType, "data: a\n\n" + large, "data: a\n\n", rpc.ErrTooLarge},
		"large event, lenient":      {lenient, streamType, large + "data: secret\n\n", large + "data: -\n\n", nil},
		"unreadable event":          {failing, streamType, "data: secret\n\n", "", errUnreadable},
		"CRLF before a changed one": {strict, streamType, "data: a\r\n\r\ndata: secret\n\n", "data: a\r\n\r\ndata: -\n\n", nil},
	} {
		for _, body := range []io.Reader{strings.NewReader(tc.body), iotest.OneByteReader(strings.NewReader(tc.body))} {
			if got, err := rewrite(tc.rw, tc.contentType, body); got != tc.want || !errors.Is(err, tc.err) {
				t.Errorf("%s: got %q, %v; want %q, %v", name, got, err, tc.want, tc.err)
			}
		}
	}
}

func TestRewriterHoldsBackAnEventThatBreaksOffAndNothingBeforeIt(t *testing.T) {
	const whole = "data: a\r\n\r\n"
	body := io.MultiReader(iotest.OneByteReader(strings.NewReader(whole+"data: secret")), iotest.ErrReader(io.ErrUnexpectedEOF))
	if got, err := rewrite(Rewriter{Change: censor, Limit: 64}, streamType, body); got != whole || !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("got %q, %v", got, err)
	}
}

// pieces reads at most size bytes at a time.
type pieces struct {
	io.Reader
	size int
}

func (r pieces) Read(p []byte) (int, error) { return r.Reader.Read(p[:min(len(p), r.size)]) }

// dataOf reads a stream as the HTML standard says, and also takes an event that lacks its blank line.
func dataOf(stream string) (events []string) {
	var data []string
	for line := range strings.SplitSeq(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(stream)+"\n\n", "\n") {
		if field, value, _ := strings.Cut(line, ":"); field == "data" {
			data = append(data, strings.TrimPrefix(value, " "))
		} else if line == "" && data != nil {
			events, data = append(events, strings.Join(data, "\n")), nil
		}
	}
	return events
}

func hasStrayLine(stream string) bool {
	return slices.ContainsFunc(strings.FieldsFunc(stream, func(r rune) bool { return r == '\r' || r == '\n' }), func(line string) bool {
		field, _, _ := strings.Cut(line, ":")
		return !slices.Contains([]string{"", "data", "event", "id", "retry"}, field)
	})
}

func FuzzEventRewriter(f *testing.F) {
	for _, stream := range []string{
		"data: secret\n\n", "id: 1\r\ndata: a\r\n\r\ndata:  secret\r\ndata\r\n\r\n", ": c\r\rdata:secret\r\r\ndata: b\n\r", "\n\ndata: secret", "data: a\r\n\r\n",
		"{\"a\":\n\"secret\"}", "secret\ndata: a\n\n",
	} {
		for size := range uint8(12) {
			f.Add(stream, size)
		}
	}
	f.Fuzz(func(t *testing.T, stream string, size uint8) {
		through := func(change func([]byte) ([]byte, error)) string {
			got, err := rewrite(Rewriter{Change: change, Limit: 1 << 30}, streamType, pieces{strings.NewReader(stream), int(size) + 1})
			if err != nil {
				t.Fatal(err)
			}
			return got
		}
		if strings.Contains(stream, "\ufeff") {
			return // clients differ on where they drop a byte-order mark
		}
		if hasStrayLine(stream) {
			if got := through(censor); hasStrayLine(got) || strings.Contains(strings.Join(dataOf(got), " "), "secret") {
				t.Errorf("%q became %q", stream, got)
			}
			return
		}
		if got := through(func([]byte) ([]byte, error) { return nil, nil }); got != stream {
			t.Errorf("with no change, %q became %q", stream, got)
		}
		want := dataOf(stream)
		for i := range want {
			want[i] = strings.ReplaceAll(want[i], "secret", "-")
		}
		if got := dataOf(through(censor)); !slices.Equal(got, want) {
			t.Errorf("%q has the events %q, want %q", stream, got, want)
		}
	})
}
