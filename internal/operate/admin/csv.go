package admin

import (
	"encoding/csv"
	"net/http"
	"strings"
	"unicode"
)

// startCSV begins a download with its heading.
func startCSV(w http.ResponseWriter, file string, heading ...string) *csv.Writer {
	w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	w.Header().Set("Content-Disposition", `attachment; filename="`+file+`"`)
	w.Header().Set("Cache-Control", "no-store")
	out := csv.NewWriter(w)
	_ = out.Write(heading) // it is only buffered
	return out
}

func writeInert(out *csv.Writer, cells ...string) error {
	for i := range cells {
		cells[i] = inert(cells[i])
	}
	return out.Write(cells)
}

// inert keeps a spreadsheet from taking a cell for a formula, and a terminal from taking it for commands.
func inert(cell string) string {
	cell = strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, cell)
	parts := strings.Split(cell, ";") // at which spreadsheets split a line in much of the world
	for i, part := range parts {
		if trimmed := strings.TrimLeft(part, ` "`); trimmed != "" && strings.ContainsRune("=+-@", rune(trimmed[0])) {
			parts[i] = "'" + part
		}
	}
	return strings.Join(parts, ";")
}
