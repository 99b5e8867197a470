package diagnosis

import (
	"errors"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/mcp/stdio"
	"github.com/mcpgw/mcpgw/internal/sandbox"
)

// examineSandbox sets up the server's sandbox with no process in it, and reports whether its command can be started.
func (g *Gateway) examineSandbox(srv Server, l *List) bool {
	if srv.Sandbox == nil {
		return true
	}
	if !g.Serving() && sandbox.Foreign(g.Config.DataDir) {
		l.Add("sandbox", Skipped, "data_dir is another account's; run doctor as that account, or while the gateway runs", "")
		return false
	}
	err := stdio.Policy(srv.Server, g.Config.DataDir, caller.NewOperator(g.Config).PersonID).Try()
	remedy := "Create the path, or correct the server's command, or read and write in its sandbox."
	if errors.Is(err, sandbox.ErrUnsupported) {
		remedy = "Run the gateway on Linux 6.12 or later, with landlock among the kernel's lsm= modules and allowed by any seccomp profile. Or remove sandbox, and run the command in a container."
	}
	return l.Result("sandbox", "the kernel enforces it", err, remedy)
}
