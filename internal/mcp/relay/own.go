package relay

import (
	"net/http"
)

// The methods in this file write a reply that the gateway makes itself. They are safe for concurrent use, and do nothing
// once the reply is finished.

var jsonContent, eventContent = []string{"application/json"}, []string{"text/event-stream"}

// Event sends a message ahead of the answer, which turns the reply into a stream that is kept alive. With nil it only does
// that. It reports whether the client is still there.
func (w *Writer) Event(message []byte) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return !w.finished && w.event(message) == nil
}

func (w *Writer) event(message []byte) error {
	if w.stream == nil {
		w.start(http.StatusOK, http.Header{"Content-Type": eventContent}, -1)
	}
	if message == nil {
		return w.stream.send(nil, true)
	}
	// If one write fails, so do the later ones.
	_, _ = w.stream.send([]byte("event: message\ndata: "), false), w.stream.send(message, false)
	return w.stream.send([]byte("\n\n"), true)
}

// Answer sends the last message, which may be nil: as the whole reply with this status, or at the end of the stream.
func (w *Writer) Answer(status int, message []byte) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.finished = true; w.stream != nil {
		return w.event(message)
	}
	header := http.Header{}
	if message != nil {
		header["Content-Type"] = jsonContent
	}
	w.start(status, header, int64(len(message)))
	return w.write(message)
}

// Finish stops all writing but Interrupt's. It must be called before the handler returns.
func (w *Writer) Finish() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.finished = true; w.stream != nil {
		w.stream.stop()
	}
}
