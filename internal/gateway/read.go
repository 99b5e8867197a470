package gateway

import (
	"cmp"
	"context"
	"mime"
	"net/http"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// message is what a request brings.
type message struct {
	rpc.Envelope
	body    []byte // nil unless it is a POST
	modern  bool
	listens bool // it opens a stream that waits for news, as opposed to one that waits for an answer
}

// tool returns the tool that is called, or "".
func (m *message) tool() string {
	if m.Method == rpc.ToolsCall {
		return m.Name
	}
	return ""
}

// read reads and scans the body of a POST. Other methods send none upstream. With an error, the message is what was read before it.
func read(ctx context.Context, w http.ResponseWriter, r *http.Request, bounds *config.Limits) (m *message, err error) {
	m = &message{}
	switch {
	case r.Method == http.MethodGet || r.Method == http.MethodDelete:
		if r.ContentLength != 0 { // until the body is read, the server cannot notice the client leaving
			_, err = httpapi.ReadBody(ctx, r, httpapi.MaxBody, "a "+r.Method+" may have")
		}
	case r.Method != http.MethodPost:
		err = badMethod(w, "GET, POST, DELETE")
	case !isPlainJSON(r.Header):
		err = refusal.Newf(refusal.BadContentType, "Content-Type must be application/json, in UTF-8 and not compressed")
	default:
		if m.body, err = httpapi.ReadBody(ctx, r, int64(bounds.RequestBytes), "limits.request_bytes"); err == nil {
			err = cmp.Or(m.Scan(m.body, bounds.JSONDepth), m.CheckHeaders(r.Header))
		}
	}
	m.ID = slices.Clone(m.ID) // so that it does not hold on to the body
	m.modern, m.listens = m.IsModern(r.Header), r.Method == http.MethodGet || m.Method == rpc.Listen
	return m, err
}

// isPlainJSON refuses another charset, in which the upstream would read another message than the gateway checked.
func isPlainJSON(h http.Header) bool {
	types := h["Content-Type"]
	if encoding := h["Content-Encoding"]; len(types) != 1 || len(encoding) > 0 && encoding[0] != "identity" {
		return false
	}
	if types[0] == "application/json" {
		return true
	}
	mediaType, params, err := mime.ParseMediaType(types[0])
	charset := strings.ToLower(params["charset"])
	return err == nil && mediaType == "application/json" && (len(params) == 0 || len(params) == 1 && (charset == "utf-8" || charset == "utf8"))
}
