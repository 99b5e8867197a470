package telemetry

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"log/slog"
	"os"
	"sync"
	"time"

	"golang.org/x/term"
)

// NewLogger returns a logger that writes to out, and a function that writes what is still buffered.
// format is "json", "text" or, to choose by whether out is a terminal, "auto" or "".
func NewLogger(out io.Writer, format, level string) (log *slog.Logger, flush func(), err error) {
	var minimum slog.Level
	if minimum.UnmarshalText([]byte(cmp.Or(level, "info"))) != nil {
		return nil, nil, fmt.Errorf("the log level is %q, but must be debug, info, warn or error", level)
	}
	file, isFile := out.(*os.File)
	terminal := isFile && term.IsTerminal(int(file.Fd()))
	w := &batchWriter{buffer: bufio.NewWriterSize(out, 64<<10), out: out}
	switch auto := format == "" || format == "auto"; {
	case format == "text" || auto && terminal:
		return slog.New(&textHandler{w: w, minimum: minimum, colour: terminal && os.Getenv("NO_COLOR") == ""}), w.flush, nil
	case format == "json" || auto:
		return slog.New(&JSONHandler{slog.NewJSONHandler(w, &slog.HandlerOptions{Level: minimum}), w}), w.flush, nil
	}
	return nil, nil, fmt.Errorf("the log format is %q, but must be auto, text or json", format)
}

// batchDelay is the longest that a line waits. Batching saves a system call on every request.
const batchDelay = 20 * time.Millisecond

type batchWriter struct {
	mu      sync.Mutex
	out     io.Writer
	buffer  *bufio.Writer
	waiting bool
}

func (w *batchWriter) Write(line []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.waiting {
		w.waiting = true
		time.AfterFunc(batchDelay, w.flush)
	}
	if len(line) > w.buffer.Available() { // so that a line is never split between two writes
		w.flushLocked()
	}
	return w.buffer.Write(line)
}

func (w *batchWriter) flush() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.waiting = false
	w.flushLocked()
}

func (w *batchWriter) flushLocked() {
	if w.buffer.Flush() != nil {
		w.buffer.Reset(w.out) // the lines are lost, and logging resumes when the disk has room again
	}
}
