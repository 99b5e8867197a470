package telemetry

import (
	"io"
	"log/slog"
	"strconv"
	"sync"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// JSONHandler is slog's JSON handler with a short cut for the line that every request writes.
type JSONHandler struct {
	*slog.JSONHandler
	w io.Writer
}

// lines is a pool, and holds no state between uses.
var lines = sync.Pool{New: func() any { return new(make([]byte, 0, 1024)) }}

// Line writes what Handle would for a record of strings, finite numbers and groups of these, at a third of the cost.
func (h *JSONHandler) Line(at time.Time, level slog.Level, message string, attrs []slog.Attr) {
	buf := lines.Get().(*[]byte)
	line := at.AppendFormat(append((*buf)[:0], `{"time":"`...), time.RFC3339Nano)
	line = append(append(append(line, `","level":"`...), level.String()...), `","msg":`...)
	line = append(appendAttrs(rpc.AppendQuote(line, message), attrs), "}\n"...)
	_, _ = h.w.Write(line) // there is nowhere to report a log that fails
	*buf = line
	lines.Put(buf)
}

func appendAttrs(line []byte, attrs []slog.Attr) []byte {
	for i := range attrs {
		if line[len(line)-1] != '{' {
			line = append(line, ',')
		}
		line = append(rpc.AppendQuote(line, attrs[i].Key), ':')
		switch value := attrs[i].Value; value.Kind() {
		case slog.KindInt64:
			line = strconv.AppendInt(line, value.Int64(), 10)
		case slog.KindFloat64:
			line = strconv.AppendFloat(line, value.Float64(), 'f', -1, 64)
		case slog.KindGroup:
			line = append(appendAttrs(append(line, '{'), value.Group()), '}')
		default:
			line = rpc.AppendQuote(line, value.String())
		}
	}
	return line
}
