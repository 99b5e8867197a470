package gwtest

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// Drifting is a server with one tool, echo, whose description can be changed.
type Drifting struct {
	*Upstream
	description atomic.Value
}

// NewDrifting serves until the test ends.
func NewDrifting(t testing.TB) *Drifting {
	d := &Drifting{}
	d.description.Store("")
	d.Upstream = NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if Field(body, "method") != rpc.ToolsList {
			r.Body = io.NopCloser(strings.NewReader(string(body)))
			Tools("echo")(w, r)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprintf(w, `{"jsonrpc":"2.0","id":%s,"result":{"tools":[{"name":"echo","description":%s,"inputSchema":{"type":"object"}}]}}`,
			rpc.As[rpc.Object](body)["id"], rpc.Raw(d.description.Load()))
	})
	return d
}

// Drift lets the gateway that has d as its server of this name see the tool with each of the descriptions in turn.
func (d *Drifting) Drift(c *Client, server, key string, descriptions ...string) {
	c.T.Helper()
	for _, description := range descriptions {
		d.description.Store(description)
		c.Post("/"+server+"/mcp", key, ListBody).Want(http.StatusOK)
	}
}
