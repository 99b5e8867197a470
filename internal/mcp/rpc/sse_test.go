package rpc

import (
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

func TestEventsAreReadInAnyLineEndingAndAnyPieces(t *testing.T) {
	long := strings.Repeat("x", 5000)
	stream := "\ufeffdata: one\n\n: comment\n\n\nid: 1\nevent: other\ndata:two\ndata\ndata:  three\n\ndata: " + long + "\n\ndata: cut short\n"
	want := []string{"|one", "other|two\n\n three", "|" + long}
	for _, ending := range []string{"\n", "\r\n", "\r"} {
		for _, split := range []func(io.Reader) io.Reader{iotest.OneByteReader, iotest.HalfReader, iotest.DataErrReader} {
			events := NewEventReader(t.Context(), split(strings.NewReader(strings.ReplaceAll(stream, "\n", ending))), 1<<20)
			var got []string
			e, err := events.Next()
			for ; err == nil; e, err = events.Next() {
				got = append(got, e.Type+"|"+string(e.Data))
			}
			if !slices.Equal(got, want) || !errors.Is(err, io.EOF) {
				t.Errorf("with %q: got %.60q, %v", ending, got, err)
			}
		}
	}
}

func TestEventKeepsItsOtherLines(t *testing.T) {
	e := ParseEvent([]byte("id: 7\r\ndata: old\r\nretry: 5\r\n\r\n"))
	e.Data = []byte("a\nb")
	if got := string(e.Bytes()); got != "id: 7\nretry: 5\ndata: a\ndata: b\n\n" {
		t.Errorf("got %q", got)
	}
}

func TestReadMessages(t *testing.T) {
	const message = `{"id":1,"result":{}}`
	for _, tc := range []struct {
		contentType, body string
		messages          int
		err               error
	}{
		{"application/json", message, 1, nil},
		{"Text/Event-Stream; charset=utf-8", "data:\n\nevent: ping\ndata: x\n\ndata: " + message + "\n\nevent: message\ndata: " + message + "\n\n", 2, nil},
		{"application/json", message + strings.Repeat(" ", 100), 0, ErrTooLarge},
		{"text/event-stream", "data: " + strings.Repeat(" ", 100), 0, ErrTooLarge},
	} {
		messages := 0
		_, err := ReadMessages(t.Context(), tc.contentType, strings.NewReader(tc.body), -1, 100, func(*Message) bool { messages++; return true })
		if messages != tc.messages || !errors.Is(err, tc.err) {
			t.Errorf("%q: got %d messages, %v", tc.body, messages, err)
		}
	}
}
