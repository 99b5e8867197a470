package telemetry

import (
	"context"
	"io"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// textHandler writes "15:04:05 INFO  message key=value". Values are quoted unless they are plain, so none can steer the terminal.
type textHandler struct {
	w       io.Writer
	minimum slog.Level
	colour  bool
	fixed   []byte // from WithAttrs
	group   string
}

func (h *textHandler) Enabled(_ context.Context, level slog.Level) bool { return level >= h.minimum }

func (h *textHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	derived := *h
	derived.fixed = slices.Clone(h.fixed)
	for _, attr := range attrs {
		derived.fixed = h.appendAttr(derived.fixed, h.group, attr)
	}
	return &derived
}

func (h *textHandler) WithGroup(name string) slog.Handler {
	derived := *h
	derived.group += name + "."
	return &derived
}

func (h *textHandler) Handle(_ context.Context, r slog.Record) error {
	colour := map[slog.Level]string{slog.LevelWarn: "33", slog.LevelError: "31"}[r.Level]
	line := h.paint(nil, "2", r.Time.Format(time.TimeOnly)+" ")
	line = h.paint(line, colour, (r.Level.String() + "  ")[:6])
	if message := r.Message; strings.ContainsFunc(message, func(r rune) bool { return !unicode.IsPrint(r) }) {
		line = strconv.AppendQuote(line, message)
	} else {
		line = append(line, message...)
	}
	line = append(line, h.fixed...)
	r.Attrs(func(attr slog.Attr) bool {
		line = h.appendAttr(line, h.group, attr)
		return true
	})
	_, err := h.w.Write(append(line, '\n'))
	return err
}

func (h *textHandler) appendAttr(line []byte, group string, attr slog.Attr) []byte {
	if attr.Value.Kind() == slog.KindGroup {
		for _, member := range attr.Value.Group() {
			line = h.appendAttr(line, group+attr.Key+".", member)
		}
		return line
	}
	return append(h.paint(line, "2", " "+plain(group+attr.Key)+"="), plain(attr.Value.Resolve().String())...)
}

func (h *textHandler) paint(line []byte, colour, text string) []byte {
	if h.colour && colour != "" {
		text = "\x1b[" + colour + "m" + text + "\x1b[0m"
	}
	return append(line, text...)
}

func plain(s string) string {
	if s == "" || strings.ContainsFunc(s, func(r rune) bool {
		return r == ' ' || r == '"' || r == '=' || r == unicode.ReplacementChar || !unicode.IsPrint(r)
	}) {
		return strconv.Quote(s)
	}
	return s
}
