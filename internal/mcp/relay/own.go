package relay

import (
	"net/http"
	"runtime"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// The methods in this file write a reply that the gateway makes itself. They are safe for concurrent use.

// Event sends a message ahead of the answer, which turns the reply into a stream that is kept alive. With nil it only does
// that. It reports whether the client is still there.
func (w *Writer) Event(m *rpc.Message) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.Form == JSONOnly && w.stream == nil && (m == nil || m.ID == nil) { // a question must be put all the same, or no answer would come
		return !w.finished
	}
	return !w.finished && w.event(m) == nil
}

func (w *Writer) event(m *rpc.Message) error {
	defer runtime.KeepAlive(m) // which counts in the budget for the copy that is written
	if w.stream == nil {
		w.start(http.StatusOK, "text/event-stream", -1)
	}
	if m == nil {
		return w.stream.send(nil, true)
	}
	for _, part := range append([][]byte{[]byte("event: message\ndata: ")}, m.Parts()...) {
		_ = w.stream.send(part, false) // if one write fails, so does the last
	}
	return w.stream.send([]byte("\n\n"), true)
}

// Answer sends the last message, which may be nil: as the whole reply with this status, or at the end of the stream.
func (w *Writer) Answer(status int, m *rpc.Message) (err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.finished = true; w.stream != nil || w.Form == EventsOnly && status == http.StatusOK && m != nil {
		return w.event(m)
	} else if m == nil {
		w.start(status, "", 0)
		return nil
	}
	defer runtime.KeepAlive(m)
	parts, length := m.Parts(), 0
	for _, part := range parts {
		length += len(part)
	}
	w.start(status, "application/json", int64(length))
	for _, part := range parts {
		err = w.write(part)
	}
	return err
}

// Finish stops events and keep-alives. It must be called before the request ends.
func (w *Writer) Finish() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.finished = true; w.stream != nil {
		w.stream.stop()
	}
}
