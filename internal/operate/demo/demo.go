// Package demo is the MCP server behind "builtin:demo". The gateway calls it as it calls any other, without a network.
package demo

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/mark3labs/mcp-go/mcp"
	"github.com/mark3labs/mcp-go/server"

	"github.com/mcpgw/mcpgw/identity"
	"github.com/mcpgw/mcpgw/internal/version"
)

// New returns the server. whoami verifies the JWT in header with verifier.
func New(verifier *identity.Verifier, header string) http.Handler {
	s := server.NewMCPServer("mcpgw-demo", version.String(), server.WithToolCapabilities(false), server.WithRecovery())
	harmless := []mcp.ToolOption{mcp.WithReadOnlyHintAnnotation(true), mcp.WithDestructiveHintAnnotation(false), mcp.WithOpenWorldHintAnnotation(false)}
	tool := func(name, description string, options ...mcp.ToolOption) mcp.Tool {
		return mcp.NewTool(name, append(append(options, mcp.WithDescription(description)), harmless...)...)
	}
	s.AddTool(tool("echo", "Returns the message that it is given.", mcp.WithString("message", mcp.Required())), echo)
	s.AddTool(tool("countdown", "Counts down, reporting progress at each step.",
		mcp.WithNumber("steps", mcp.Min(1), mcp.Max(100), mcp.DefaultNumber(5))), countdown)
	s.AddTool(tool("whoami", "Verifies the identity JWT that the gateway sent, and returns its claims."),
		func(ctx context.Context, r mcp.CallToolRequest) (*mcp.CallToolResult, error) {
			token := r.Header.Get(header)
			if token == "" {
				return mcp.NewToolResultError("No " + header + " arrived. The caller is anonymous, or this server lacks user_identity_forwarding: {method: jwt_header}."), nil
			}
			user, err := verifier.Verify(ctx, token)
			if err != nil {
				return mcp.NewToolResultErrorFromErr(header+" is not valid", err), nil
			}
			return mcp.NewToolResultStructured(user.Claims, string(user.Claims)), nil
		})
	// The gateway has checked Host and Origin, and without sessions one curl line is enough to call a tool.
	handler := server.NewStreamableHTTPServer(s, server.WithStateLess(true), server.WithDisableLocalhostProtection(true),
		server.WithStreamableHTTPLogger(slog.New(slog.DiscardHandler)))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodPost { // it has no session to end and nothing to announce
			w.Header().Set("Allow", http.MethodPost)
			w.WriteHeader(http.StatusMethodNotAllowed)
			return
		}
		handler.ServeHTTP(w, r)
	})
}

func echo(_ context.Context, r mcp.CallToolRequest) (*mcp.CallToolResult, error) {
	message, err := r.RequireString("message")
	if err != nil {
		return mcp.NewToolResultError(err.Error()), nil
	}
	return mcp.NewToolResultText(message), nil
}

func countdown(ctx context.Context, r mcp.CallToolRequest) (*mcp.CallToolResult, error) {
	steps := min(max(r.GetInt("steps", 5), 1), 100)
	for step := 1; step <= steps; step++ {
		if meta := r.Params.Meta; meta != nil && meta.ProgressToken != nil {
			err := server.ServerFromContext(ctx).SendNotificationToClient(ctx, "notifications/progress", map[string]any{
				"progressToken": meta.ProgressToken, "progress": step, "total": steps, "message": fmt.Sprintf("%d to go", steps-step),
			})
			if err != nil {
				return nil, err
			}
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(100 * time.Millisecond):
		}
	}
	return mcp.NewToolResultText(fmt.Sprintf("Counted down from %d.", steps)), nil
}
