package httpapi

import "net/http"

// Mux is an http.ServeMux that can list its routes, so that a test can insist on knowing who may use each.
type Mux struct {
	routes   http.ServeMux
	Patterns []string
}

// Handle adds a route.
func (m *Mux) Handle(pattern string, h http.Handler) {
	m.routes.Handle(pattern, h)
	m.Patterns = append(m.Patterns, pattern)
}

// HandleFunc adds a route.
func (m *Mux) HandleFunc(pattern string, h http.HandlerFunc) { m.Handle(pattern, h) }

// Has reports whether a route takes the request.
func (m *Mux) Has(r *http.Request) bool {
	_, pattern := m.routes.Handler(r)
	return pattern != ""
}

func (m *Mux) ServeHTTP(w http.ResponseWriter, r *http.Request) { m.routes.ServeHTTP(w, r) }
