package rpc

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"strings"

	"github.com/mcpgw/mcpgw/internal/memory"
)

// ErrTooLarge means that a message that must be read whole is over its limit.
var ErrTooLarge = errors.New("a message is larger than limits.message_bytes")

// IsEventStream reports whether a Content-Type is that of server-sent events.
func IsEventStream(contentType string) bool { return hasMediaType(contentType, "text/event-stream") }

// IsJSON reports whether a Content-Type is that of JSON.
func IsJSON(contentType string) bool { return hasMediaType(contentType, "application/json") }

func hasMediaType(contentType, want string) bool {
	mediaType, _, _ := strings.Cut(contentType, ";")
	return strings.EqualFold(strings.TrimSpace(mediaType), want)
}

// Boundary finds where events end in a stream that arrives in pieces. A line may end in CR, LF or CRLF.
type Boundary struct {
	inEvent bool // a line of the current event has begun
	inLine  bool
	afterCR bool
}

// AtRest reports whether the stream is between events.
func (b *Boundary) AtRest() bool { return !b.inEvent }

// Next consumes p up to the end of the next event. It returns how much it consumed, and whether an event ended there.
func (b *Boundary) Next(p []byte) (n int, ended bool) {
	for n < len(p) {
		c := p[n]
		if c != '\n' && c != '\r' {
			b.inEvent, b.inLine, b.afterCR = true, true, false
			n += lineLength(p[n:])
			continue
		}
		n++
		if c == '\n' && b.afterCR {
			b.afterCR = false
			continue
		}
		if b.afterCR = c == '\r'; b.afterCR && n < len(p) && p[n] == '\n' {
			b.afterCR, n = false, n+1
		}
		if !b.inLine {
			b.inEvent = false
			return n, true
		}
		b.inLine = false
	}
	return n, false
}

// lineLength returns the length of the first line, without its ending. It looks at a bounded window at a time,
// so that a stream with only one of the two endings is not searched to its end for the other again and again.
func lineLength(p []byte) int {
	for start := 0; start < len(p); start += 512 {
		window := p[start:min(start+512, len(p))]
		end := bytes.IndexByte(window, '\n')
		if end >= 0 {
			window = window[:end]
		}
		if cr := bytes.IndexByte(window, '\r'); cr >= 0 {
			end = cr
		}
		if end >= 0 {
			return start + end
		}
	}
	return len(p)
}

// Event is one server-sent event.
type Event struct {
	Type string
	ID   string
	Data []byte
	// Rest holds the comments and the fields other than data, each with its newline, as far as they fit in 32 KiB.
	Rest []byte
	// Stray reports lines that are neither, which are left out.
	Stray bool
}

// ParseEvent reads the lines of one event. It takes bare JSON, which some servers label as an event stream, for data.
func ParseEvent(raw []byte) Event {
	var e Event
	hasData := false
	raw = bytes.TrimPrefix(raw, []byte("\ufeff"))
	for rest := raw; len(rest) > 0; {
		line := rest[:lineLength(rest)]
		rest = bytes.TrimLeft(rest[len(line):], "\r\n")
		field, value, _ := bytes.Cut(line, []byte(":"))
		value = bytes.TrimPrefix(value, []byte(" "))
		switch name := string(field[:min(len(field), 6)]); {
		case len(line) == 0:
		case name == "data" && hasData:
			e.Data = append(append(e.Data, '\n'), value...)
		case name == "data":
			e.Data, hasData = value[:len(value):len(value)], true
		case name == "event", name == "id", name == "retry", name == "":
			if len(e.Rest)+len(line) > memory.Small { // it would be a copy that nothing counts
				continue
			}
			if e.Rest = append(append(e.Rest, line...), '\n'); name == "event" {
				e.Type = string(value)
			} else if name == "id" {
				e.ID = string(value)
			}
		default:
			e.Stray = true
		}
	}
	if e.Stray && !hasData && ParseObject(raw) != nil {
		e.Data = bytes.ReplaceAll(bytes.TrimSpace(raw), []byte("\r"), nil)
	}
	return e
}

// parseOwned is ParseEvent for bytes that nobody else needs. The data always ends up in them, since they are what is counted.
func parseOwned(raw []byte) Event {
	e := ParseEvent(raw)
	if len(raw) > memory.Small {
		e.Data = raw[:copy(raw, e.Data)]
	}
	return e
}

// Bytes returns the event as it is sent.
func (e Event) Bytes() []byte {
	out := append(make([]byte, 0, len(e.Rest)+len(e.Data)+16), e.Rest...)
	for line := range bytes.SplitSeq(e.Data, []byte("\n")) {
		out = append(append(append(out, "data: "...), line...), '\n')
	}
	return append(out, '\n')
}

// MessageEvent returns a JSON-RPC message as an event.
func MessageEvent(message []byte) []byte {
	return Event{Rest: []byte("event: message\n"), Data: message}.Bytes()
}

// EventReader reads whole events.
type EventReader struct {
	// LastID is the id of the latest event that had one, with or without data.
	LastID string

	raw      memory.Buffer
	r        *bufio.Reader
	limit    int64
	boundary Boundary
}

// NewEventReader reads events of up to limit bytes from r, against the share of memory in ctx.
func NewEventReader(ctx context.Context, r io.Reader, limit int64) *EventReader {
	return &EventReader{raw: memory.NewBuffer(ctx, memory.Reply), r: bufio.NewReaderSize(r, 2048), limit: limit}
}

// Next returns the next event that has data. One that the stream's end cuts short is dropped, unless it holds a whole JSON object.
func (r *EventReader) Next() (Event, error) {
	raw := &r.raw
	defer raw.Drop()
	for {
		if _, err := r.r.Peek(1); err != nil {
			if e := parseOwned(raw.Take()); ParseObject(e.Data) != nil {
				return e, nil
			}
			return Event{}, err
		}
		buffered, _ := r.r.Peek(r.r.Buffered())
		n, ended := r.boundary.Next(buffered)
		if err := raw.Add(buffered[:n]); err != nil {
			return Event{}, err
		}
		if _, _ = r.r.Discard(n); raw.Len() > r.limit {
			return Event{}, ErrTooLarge
		}
		if ended {
			e := parseOwned(raw.Take())
			if r.LastID = cmp.Or(e.ID, r.LastID); len(e.Data) > 0 {
				return e, nil
			}
		}
	}
}

// ReadMessages passes each message in a body to handle, until handle returns false or the body ends. It goes by what the
// body holds if the content type is wrong, and returns the id of the last event. length is -1 if it is not known.
func ReadMessages(ctx context.Context, contentType string, body io.Reader, length, limit int64, handle func(*Message) bool) (lastID string, err error) {
	if !IsEventStream(contentType) {
		data, tooLong, err := memory.ReadUpTo(ctx, memory.Reply, body, length, limit)
		if err != nil {
			return "", err
		} else if tooLong != nil {
			return "", ErrTooLarge
		}
		if m, err := Parse(bytes.TrimPrefix(data, []byte("\ufeff"))); err == nil {
			handle(m)
			return "", nil
		}
		body = bytes.NewReader(data)
	}
	for events := NewEventReader(ctx, body, limit); ; {
		e, err := events.Next()
		if errors.Is(err, io.EOF) {
			return events.LastID, nil
		} else if err != nil {
			return events.LastID, err
		}
		if m, err := Parse(e.Data); err == nil && !handle(m) {
			return events.LastID, nil
		}
	}
}
