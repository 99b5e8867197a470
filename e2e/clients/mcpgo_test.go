package clients_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/mark3labs/mcp-go/client"
	"github.com/mark3labs/mcp-go/client/transport"
	"github.com/mark3labs/mcp-go/mcp"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func connect(t *testing.T, url, revision string, options ...client.ClientOption) *client.Client {
	t.Helper()
	wire, err := transport.NewStreamableHTTP(url, transport.WithHTTPHeaders(map[string]string{"Authorization": "Bearer " + anaKey}))
	gwtest.Must(t, err)
	c := client.NewClient(wire, options...)
	t.Cleanup(func() { _ = c.Close() })
	gwtest.Must(t, c.Start(t.Context()))
	hello, err := c.Initialize(t.Context(), mcp.InitializeRequest{Params: mcp.InitializeParams{
		ProtocolVersion: revision, ClientInfo: mcp.Implementation{Name: "test", Version: "1"},
	}})
	gwtest.Must(t, err)
	if hello.ProtocolVersion != revision {
		t.Fatalf("the client and server agreed on %s, want %s", hello.ProtocolVersion, revision)
	}
	return c
}

func wantCall(t *testing.T, c *client.Client, params mcp.CallToolParams, want string) {
	t.Helper()
	result, err := c.CallTool(t.Context(), mcp.CallToolRequest{Params: params})
	gwtest.Must(t, err)
	if result.IsError || len(result.Content) == 0 || !strings.Contains(mcp.GetTextFromContent(result.Content[0]), want) {
		t.Errorf("%s returned %+v, want %q", params.Name, result, want)
	}
}

func TestMCPGoClientUsesTheDemo(t *testing.T) {
	t.Parallel()
	g := gwtest.Start(t, demoConfig)
	for _, revision := range []string{"2025-03-26", "2025-06-18", legacy, modern} {
		t.Run(revision, func(t *testing.T) {
			c := connect(t, g.URL+"/demo/mcp", revision)
			var steps atomic.Int32
			c.OnNotification(func(n mcp.JSONRPCNotification) {
				if n.Method == "notifications/progress" {
					steps.Add(1)
				}
			})
			list, err := c.ListTools(t.Context(), mcp.ListToolsRequest{})
			if err != nil || len(list.Tools) != 3 {
				t.Fatalf("the list is %+v, %v", list, err)
			}
			wantCall(t, c, mcp.CallToolParams{Name: "echo", Arguments: map[string]any{"message": "héllo"}}, "héllo")
			wantCall(t, c, mcp.CallToolParams{Name: "whoami"}, `"sub":"ana"`)
			wantCall(t, c, mcp.CallToolParams{Name: "countdown", Arguments: map[string]any{"steps": 2}, Meta: &mcp.Meta{ProgressToken: "p"}}, "from 2")
			gwtest.Eventually(t, "both steps", func() bool { return steps.Load() == 2 })
		})
	}
}

type model struct{}

func (model) CreateMessage(context.Context, mcp.CreateMessageRequest) (*mcp.CreateMessageResult, error) {
	return &mcp.CreateMessageResult{Model: "test", SamplingMessage: mcp.SamplingMessage{Role: mcp.RoleAssistant, Content: mcp.NewTextContent("sampled")}}, nil
}

func TestMCPGoClientAnswersTheServer(t *testing.T) {
	t.Parallel()
	for revision, params := range map[string]mcp.CallToolParams{
		legacy: {Name: "test_sampling", Arguments: map[string]any{"prompt": "say something"}},
		modern: {Name: "test_input_required_result_sampling"},
	} {
		t.Run(revision, func(t *testing.T) {
			g := startEverything(t, revision, "api_key")
			c := connect(t, g.URL+"/everything/mcp", revision, client.WithSamplingHandler(model{}))
			wantCall(t, c, params, "sampled")
		})
	}
}
