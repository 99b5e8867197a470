// Package pages renders the gateway's HTML. Pages need no JavaScript and load nothing but servers' icons: the one stylesheet
// and the one optional script are inline, and the Content-Security-Policy allows them by hash.
package pages

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"embed"
	"encoding/base64"
	"html/template"
	"io/fs"
	"net/http"
	"strings"
	"sync"
	"unicode"

	"github.com/mcpgw/mcpgw/internal/refusal"
)

//go:embed layout.html error.html
var files embed.FS

//go:embed style.css
var style string

//go:embed script.js
var script string

// Page is a template that defines "title" and "body".
type Page struct{ load func() *template.Template }

// New returns the page in the named files. It is parsed when it is first shown.
func New(source fs.FS, functions template.FuncMap, names ...string) Page {
	return Page{sync.OnceValue(func() *template.Template {
		t := template.New("layout.html").Funcs(functions).Funcs(template.FuncMap{
			"style":  func() template.CSS { return template.CSS(style) },
			"script": func() template.JS { return template.JS(script) },
			"line":   Line, "label": Label, "initial": initial,
		})
		return template.Must(template.Must(t.ParseFS(files, "layout.html")).ParseFS(source, names...))
	})}
}

const policyHeader = "Content-Security-Policy"

// policy has no form-action, which browsers also apply to the redirect that follows consent. It ends in img-src, to which AllowIcons adds.
var policy = sync.OnceValue(func() string {
	hash := func(text string) string {
		sum := sha256.Sum256([]byte(text))
		return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
	}
	return "default-src 'none'; style-src " + hash(style) + "; script-src " + hash(script) + "; frame-ancestors 'none'; base-uri 'none'; img-src 'self' data:"
})

func protect(h http.Header) {
	h.Set("Cache-Control", "no-store")
	h.Set("Referrer-Policy", "same-origin") // no-referrer would make browsers send "Origin: null" with forms
	h.Del("Access-Control-Allow-Origin")
}

// Write renders a page.
func Write[T any](w http.ResponseWriter, status int, page Page, data T) error {
	var body bytes.Buffer
	if err := page.load().Execute(&body, data); err != nil {
		return err
	}
	h := w.Header()
	protect(h)
	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set(policyHeader, cmp.Or(h.Get(policyHeader), policy()))
	h.Set("X-Frame-Options", "DENY")
	h.Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_, _ = body.WriteTo(w)
	return nil
}

// Redirect sends the browser on with 303, so that it never repeats a POST there.
func Redirect(w http.ResponseWriter, location string) error {
	protect(w.Header())
	w.Header().Set("Location", location)
	w.WriteHeader(http.StatusSeeOther)
	return nil
}

var errorPage = New(files, nil, "error.html")

// Handler is a handler whose error is shown as a page.
type Handler func(w http.ResponseWriter, r *http.Request) error

func (h Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	err := h(w, r)
	if err == nil {
		return
	}
	refused := refusal.From(err)
	status := Refuse(w, refused)
	title := "That did not work"
	switch {
	case status == http.StatusForbidden:
		title = "Not allowed"
	case status == http.StatusTooManyRequests:
		title = "Too many attempts"
	case status >= 500:
		title = "Something is unavailable"
	}
	_ = Write(w, status, errorPage, struct{ Title, Text, RequestID string }{title, refused.Description, w.Header().Get(refusal.RequestIDHeader)})
}

// Refuse notes a refusal for the log, and returns the status of the page that will show it.
func Refuse(w http.ResponseWriter, r *refusal.Refusal) int {
	refusal.Begin(w, r)
	return r.Reason.Kind().Status
}

// Label makes a name that a stranger chose fit to show: short, on one line, and without characters that reorder or hide text.
func Label(name string) string { return Line(name, 80) }

// Line is Label for text of up to so many characters.
func Line(text string, most int) string {
	const maxAccents = 4 // more would pile up over the lines around
	var runes []rune
	accents := 0
	for word := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ' ' || !unicode.IsPrint(r) }) {
		if runes != nil {
			runes = append(runes, ' ')
		}
		for _, r := range word {
			if accents++; !unicode.IsMark(r) {
				accents = 0
			}
			if accents <= maxAccents {
				runes = append(runes, r)
			}
			if len(runes) > most {
				return string(runes[:most-1]) + "…"
			}
		}
	}
	return string(runes)
}
