package telemetry

import (
	"bytes"
	"encoding/json"
	"log/slog"
	"math"
	"reflect"
	"testing"
	"time"
	"unicode/utf8"
)

// The two may spell a value differently, as in 1e-7 or \u2028, so the tokens are compared.
func FuzzLineSaysWhatSlogDoes(f *testing.F) {
	for i, text := range []string{"", "plain", `"},{"\`, "{", "line\nbreak\r\t\x00\x1b[0m\x7f", "ñ🌱\u2028", "<&>", "cut \xf0\x9f", "\xff\xed\xa0\x80"} {
		f.Add(text, text, int64(-i), []float64{0, 0.001, 1e-7, 1e21, -12.5}[i%5])
	}
	f.Fuzz(func(t *testing.T, key, text string, whole int64, fraction float64) {
		if math.IsNaN(fraction) || math.IsInf(fraction, 0) {
			t.Skip()
		}
		attrs := []slog.Attr{
			slog.String(key, text), slog.GroupAttrs("group", slog.String(key, text), slog.Int64("whole", whole)), slog.Float64("fraction", fraction),
		}
		at, level := time.Unix(1e9, whole%1e12).In(time.FixedZone("", int(whole%2)*3600)), slog.Level(whole%9)
		var quick, standard bytes.Buffer
		h := &JSONHandler{slog.NewJSONHandler(&standard, nil), &quick}
		h.Line(at, level, text, attrs)
		record := slog.NewRecord(at, level, text, 0)
		record.AddAttrs(attrs...)
		if err := h.Handle(t.Context(), record); err != nil {
			t.Fatal(err)
		}
		line := quick.Bytes()
		if !json.Valid(line) || !utf8.Valid(line) || bytes.IndexByte(line, '\n') != len(line)-1 || !reflect.DeepEqual(tokens(line), tokens(standard.Bytes())) {
			t.Errorf("got  %q\nwant %q", line, standard.Bytes())
		}
	})
}

func tokens(line []byte) (all []json.Token) {
	for decoder := json.NewDecoder(bytes.NewReader(line)); ; {
		token, err := decoder.Token()
		if err != nil {
			return all
		}
		all = append(all, token)
	}
}
