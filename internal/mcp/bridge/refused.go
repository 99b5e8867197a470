package bridge

import (
	"bytes"
	"io"
	"net/http"
	"slices"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// MayLackEra reports whether a response to a request outside any session could come from a server that does not speak
// the client's era, and so has not run it. The response can still be relayed afterwards.
func MayLackEra(resp *http.Response, method string, modern bool) bool {
	refused := slices.Contains([]int{400, 404, 405, 406, 415, 422}, resp.StatusCode)
	if !modern && method != rpc.Initialize || !refused && (method != rpc.Discover || resp.StatusCode != http.StatusOK) {
		return false
	}
	var seen bytes.Buffer
	var answer rpc.Message
	body := resp.Body
	_ = rpc.ReadMessages(resp.Header.Get("Content-Type"), io.TeeReader(io.LimitReader(body, 1<<20), &seen), 1<<20, func(m *rpc.Message) bool {
		answer = *m
		return m.Method != ""
	}) // what is not a message is no sign of the modern era
	resp.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(&seen, body), body}
	if !modern {
		return true
	}
	if answer.Error == nil {
		_, unsupported := describeModern(answer.Result)
		return refused || unsupported != nil && answer.Result["supportedVersions"] != nil
	}
	switch answer.Error.Code {
	case rpc.CodeHeaderMismatch, rpc.CodeMissingCapability:
		return false
	case rpc.CodeUnsupportedVersion:
		return !slices.Contains(rpc.As[[]string](rpc.As[rpc.Object](answer.Error.Data)["supported"]), rpc.ModernVersion)
	}
	return true
}
