package all

import (
	"fmt"
	"net"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

func toolStep(name, arguments string, more ...string) string {
	return fmt.Sprintf(`{"method":"tools/call","params":{"name":%q,"arguments":%s}%s}`, name, arguments, strings.Join(append([]string{""}, more...), ","))
}

var listSteps = []string{`{"method":"tools/list"}`, `{"method":"prompts/list"}`, `{"method":"resources/list"}`, `{"method":"resources/templates/list"}`}

func everythingSteps() []string {
	const document = `"demo://resource/static/document/architecture.md"`
	return slices.Concat(listSteps, []string{
		`{"method":"ping"}`,
		`{"method":"logging/setLevel","params":{"level":"debug"}}`,
		toolStep("echo", `{"message":"héllo"}`),
		toolStep("get-sum", `{"a":"not a number"}`),
		toolStep("absent", `{}`),
		toolStep("get-structured-content", `{"location":"Chicago"}`),
		toolStep("get-annotated-message", `{"messageType":"error","includeImage":true}`),
		toolStep("get-resource-links", `{"count":2}`),
		`{"method":"resources/read","params":{"uri":"$link"}}`,
		toolStep("get-resource-reference", `{}`),
		toolStep("trigger-long-running-operation", `{"duration":0.4,"steps":4}`),
		toolStep("trigger-long-running-operation", `{"duration":20,"steps":200}`, `"cancel":true`),
		toolStep("trigger-sampling-request", `{"prompt":"say something"}`),
		toolStep("trigger-sampling-request", `{"prompt":"say something"}`, `"decline":true`),
		toolStep("trigger-elicitation-request", `{}`),
		toolStep("get-roots-list", `{}`),
		`{"method":"prompts/get","params":{"name":"args-prompt","arguments":{"city":"Oslo"}}}`,
		`{"method":"prompts/get","params":{"name":"resource-prompt","arguments":{"resourceType":"Text","resourceId":"1"}}}`,
		`{"method":"prompts/get","params":{"name":"absent"}}`,
		`{"method":"completion/complete","params":{"ref":{"type":"ref/prompt","name":"completable-prompt"},"argument":{"name":"department","value":"E"}}}`,
		`{"method":"completion/complete","params":{"ref":{"type":"ref/resource","uri":"demo://resource/dynamic/text/{resourceId}"},"argument":{"name":"resourceId","value":"1"}}}`,
		`{"method":"resources/read","params":{"uri":` + document + `}}`,
		`{"method":"resources/subscribe","params":{"uri":` + document + `}}`,
		toolStep("toggle-subscriber-updates", `{}`, `"until":"notifications/resources/updated"`),
		toolStep("toggle-subscriber-updates", `{}`),
		`{"method":"resources/unsubscribe","params":{"uri":` + document + `}}`,
		toolStep("toggle-simulated-logging", `{}`, `"until":"notifications/message"`),
		toolStep("toggle-simulated-logging", `{}`),
		// This adds a resource to the session alone.
		toolStep("gzip-file-as-resource", `{"name":"a.gz","data":"data:text/plain,hello"}`, `"until":"notifications/resources/list_changed"`),
		`{"method":"resources/list"}`,
		`{"method":"resources/read","params":{"uri":"$link"}}`,
		`{"method":"tools/call","params":{"name":"simulate-research-query","arguments":{"topic":"tides","ambiguous":true},"task":{"ttl":60000}}}`,
		`{"method":"tasks/result","params":{"taskId":"$task"}}`,
		`{"method":"tasks/get","params":{"taskId":"$task"}}`,
		`{"method":"tasks/list"}`,
		`{"method":"tasks/cancel","params":{"taskId":"$task"}}`,
	})
}

func goSteps(era string) []string {
	steps := slices.Clone(listSteps)
	tools := []string{"simple_text", "image_content", "audio_content", "embedded_resource", "multiple_content_types", "tool_with_progress", "error_handling", "absent"}
	if era == legacy {
		steps = append(steps, `{"method":"logging/setLevel","params":{"level":"info"}}`,
			toolStep("test_tool_with_logging", `{}`, `"until":"notifications/message"`),
			toolStep("test_sampling", `{"prompt":"say something"}`),
			toolStep("test_sampling", `{"prompt":"say something"}`, `"decline":true`),
			toolStep("test_elicitation", `{"message":"Who are you?"}`),
			toolStep("test_trigger_tool_change", `{}`, `"until":"notifications/tools/list_changed"`))
	} else {
		tools = append(tools, "input_required_result_sampling", "input_required_result_list_roots", "input_required_result_multiple_inputs", "trigger_tool_change")
	}
	for _, tool := range tools {
		steps = append(steps, toolStep("test_"+tool, `{}`))
	}
	return append(steps,
		`{"method":"resources/read","params":{"uri":"test://static-binary"}}`,
		`{"method":"resources/read","params":{"uri":"test://template/7/data"}}`,
		`{"method":"resources/read","params":{"uri":"test://absent"}}`,
		`{"method":"prompts/get","params":{"name":"test_prompt_with_embedded_resource","arguments":{"resourceUri":"test://given"}}}`,
		`{"method":"completion/complete","params":{"ref":{"type":"ref/prompt","name":"test_prompt_with_arguments"},"argument":{"name":"arg1","value":"a"}}}`)
}

// serveEverything starts server-everything over HTTP, and returns its address.
func serveEverything(t *testing.T, transport string) string {
	address := gwtest.FreeAddress(t)
	_, port, _ := net.SplitHostPort(address)
	cmd := gwtest.Command(t, "node", "--import", filepath.Join(gwtest.NodeDir(t), "loopback.ts"), gwtest.Tool(t, "mcp-server-everything"), transport)
	cmd.Env = append(cmd.Env, "PORT="+port)
	gwtest.Spawn(t, cmd)
	gwtest.WaitForPort(t, address)
	return address
}

// changing matches what differs from one run to the next: times, and the ids of sessions and tasks.
var changing = regexp.MustCompile(`\d+:\d\d:\d\d(\.\d+Z|.[AP]M)?|[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}|"blob":"UmVzb3VyY2[^"]*"`)

// tour returns what the official client sees: the instructions, and each step's outcome.
func tour(t *testing.T, url, era, prefix string, steps []string) (instructions string, seen []string) {
	cmd := gwtest.Command(t, "node", filepath.Join(gwtest.NodeDir(t), "tour.ts"), url, anaKey, era, prefix, "["+strings.Join(steps, ",")+"]")
	stderr := &strings.Builder{}
	cmd.Stderr = stderr
	report, err := cmd.Output()
	if err != nil || gwtest.Field(report, "revision") != era {
		t.Fatalf("at %s: %v\n%s%.2000s", url, err, stderr, report)
	}
	for i, outcome := range slices.Collect(rpc.Items(rpc.ParseObject(report)["seen"])) {
		if fields := rpc.ParseObject(outcome); strings.HasSuffix(gwtest.Field([]byte(steps[i]), "method"), "/list") {
			// A list on /mcp is the gateway's: it is private to the caller, and has the gateway's name and hints for caching.
			result := fields.Object("result")
			outcome = fields.With("result", result.With("_meta", nil).With("ttlMs", nil).With("cacheScope", nil).Raw()).Raw()
		} else if result := fields.Object("result"); result.Has("cacheScope") {
			outcome = fields.With("result", result.With("cacheScope", nil).Raw()).Raw()
		}
		gwtest.Must(t, outcome.Canonicalize())
		seen = append(seen, changing.ReplaceAllString(string(outcome), "…"))
	}
	return gwtest.Field(report, "instructions"), seen
}

func TestClientSeesTheSameDirectlyAtTheServersURLAndOnOneURL(t *testing.T) {
	t.Parallel()
	for _, row := range []struct {
		name, era string
		serve     func(t *testing.T) string
		steps     []string
		shows     []string // so that the three cannot agree on nothing
	}{
		{"server-everything", legacy, func(t *testing.T) string { return serveEverything(t, "streamableHttp") }, everythingSteps(),
			[]string{"Echo: héllo", "sampled", "The user declined", "file:///project", `"cancelled":true`, "a.gz", "Research Report", `"status":"completed"`}},
		{"go-sdk", legacy, func(t *testing.T) string { return gwtest.GoEverything(t, legacy) }, goSteps(legacy), []string{"sampled", "The user declined", "test://given"}},
		{"go-sdk", modern, func(t *testing.T) string { return gwtest.GoEverything(t, modern) }, goSteps(modern), []string{"sampled", "file:///project", "test://given"}},
	} {
		t.Run(row.name+" "+row.era, func(t *testing.T) {
			t.Parallel()
			// Each way has a server of its own, since the steps change it.
			gateway := func() string {
				return gwtest.Start(t, remembering+people+fmt.Sprintf(`servers: {up: {url: "http://%s/mcp"}, demo: {url: "builtin:demo"}}`, row.serve(t))).URL
			}
			instructions, direct := tour(t, "http://"+row.serve(t)+"/mcp", row.era, "", row.steps)
			all := strings.Join(direct, "\n")
			for _, text := range row.shows {
				equal(t, "whether the direct run shows "+text, strings.Contains(all, text), true)
			}
			equal(t, "whether a notification is missing from the direct run", strings.Contains(all, `"heard":false`), false)
			for path, prefix := range map[string]string{"/up/mcp": "", "/mcp": "up__"} {
				told, seen := tour(t, gateway()+path, row.era, prefix, row.steps)
				equal(t, "whether the instructions arrive at "+path, strings.Contains(told, instructions), true)
				for i, step := range row.steps {
					if seen[i] != direct[i] {
						t.Errorf("at %s, %s gives\n%.1500s\nand directly\n%.1500s", path, step, seen[i], direct[i])
					}
				}
			}
		})
	}
}
