package http1

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
)

// outcome is all that a caller can learn of a reply, and what is left on the connection.
func outcome(resp *http.Response, reader *bufio.Reader) string {
	body, err := io.ReadAll(resp.Body)
	rest, _ := io.ReadAll(reader)
	return fmt.Sprintf("%s %s %q %d %v %q %v %q", resp.Proto, resp.Status, resp.Header, resp.ContentLength, resp.Close, body, err, rest)
}

func FuzzPlainReply(f *testing.F) {
	const usual = "HTTP/1.1 200 OK\r\ncontent-type:\tapplication/json \r\nContent-Length: 2\r\n\r\n{}next"
	f.Add(usual)
	for _, line := range []string{
		"Content-Length: 3", "Transfer-Encoding: chunked", "Connection: close", "Connection: keep-alive", " folded", "A : b", "A: b\nC: d", "A:", ": b",
		"Pragma: no-cache", "Trailer: A", "A: \x00", "A: é", "A: b\r",
	} {
		f.Add(strings.Replace(usual, "\r\n\r\n", "\r\n"+line+"\r\n\r\n", 1))
	}
	for _, length := range []string{"0", "02", "+2", "-2", "9", "2, 2", "", "99999999999999999999"} {
		f.Add(strings.Replace(usual, ": 2", ": "+length, 1))
	}
	f.Fuzz(func(t *testing.T, reply string) {
		r := &http.Request{Method: http.MethodPost}
		ours, theirs := bufio.NewReader(strings.NewReader(reply)), bufio.NewReader(strings.NewReader(reply))
		_, _ = ours.Peek(1)
		got := readPlain(ours, r)
		if got == nil {
			if left, _ := io.ReadAll(ours); string(left) != reply || reply == usual {
				t.Fatalf("it declined, and left %q", left)
			}
			return
		}
		want, err := http.ReadResponse(theirs, r)
		if err != nil {
			t.Fatalf("it took what net/http refuses: %v", err)
		}
		if got, want := outcome(got, ours), outcome(want, theirs); got != want {
			t.Fatalf("got %s\nwant %s", got, want)
		}
	})
}
