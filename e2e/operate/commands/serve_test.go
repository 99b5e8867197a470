package commands

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"syscall"
	"testing"

	collector "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/protobuf/proto"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const (
	key     = "pk_test-0123456789abcdef"
	withKey = "api_keys: [{name: ci, key: " + key + "}]\n"
)

func TestServeReloadsOnHangupAndOnChange(t *testing.T) {
	t.Parallel()
	s := newSite(t, withKey+demo)
	s.serve()
	gwtest.Must(t, s.process.Process.Signal(syscall.SIGHUP))
	s.process.WaitFor(t, "the config was reloaded")
	s.write("servers.yaml", strings.Replace(s.read("servers.yaml"), "{demo:", "{next:", 1))
	gwtest.Eventually(t, "the new server", func() bool { return s.Call("next", key, "whoami").Status == 200 })
	s.write("servers.yaml", "servers: [")
	s.process.WaitFor(t, "the old one stays in force")
	s.fail("doctor", "FAIL  config", "servers.yaml:1")
	s.Call("next", key, "whoami").Want(200)
}

func TestTextLogCannotSteerATerminal(t *testing.T) {
	t.Parallel()
	s := newSite(t, withKey+demo)
	s.serve("--log-format text")
	s.Call("demo", key, "a\x1b[2J\nb\u009b", "X-Portkey-Metadata", `{"\u001b":"\u001b"}`)
	s.stop()
	log := s.process.Output.String()
	if !regexp.MustCompile(`(?m)^\d\d:\d\d:\d\d WARN  request status=400 .* user=ci .*request_id=\w+$`).MatchString(log) {
		t.Errorf("the log is\n%s", log)
	}
	wantNone(t, "the log", log, "\x1b", "\u009b", key)
	s.fail("serve --log-level loud", "debug, info, warn or error")
}

func TestLogIsJSONEvenWhenTracesCannotBeSent(t *testing.T) {
	t.Parallel()
	broken := gwtest.NewUpstream(t, http.NotFound)
	s := newSite(t, withKey+demo, "OTEL_EXPORTER_OTLP_ENDPOINT="+broken.URL, "OTEL_RESOURCE_ATTRIBUTES=no-value")
	s.serve()
	s.Call("demo", key, "whoami").Want(200)
	s.stop()
	_, log, _ := strings.Cut(s.process.Output.String(), "/console\n\n")
	for line := range strings.Lines(log) {
		if !json.Valid([]byte(line)) {
			t.Errorf("the log has the line %q", line)
		}
	}
	if !strings.Contains(log, "404") {
		t.Errorf("the log does not tell of the collector: %s", log)
	}
}

func TestTracesFollowTheMCPConventions(t *testing.T) {
	t.Parallel()
	const trace, parent, metaTrace = "0af7651916cd43dd8448eb211c80319c", "b7ad6b7169203331", "4bf92f3577b34da6a3ce929d0e0e4736"
	sink, up := gwtest.NewUpstream(t, func(http.ResponseWriter, *http.Request) {}), gwtest.NewUpstream(t, nil)
	s := newSite(t, withKey+"servers: {up: {url: "+up.URL+"}}", "OTEL_EXPORTER_OTLP_ENDPOINT="+sink.URL, "OTEL_SERVICE_NAME=edge")
	s.serve()
	s.Post("/up/mcp", key, `{"jsonrpc":"2.0","id":7,"method":"tools/call","params":{"name":"echo","arguments":{"a":"private-argument"}}}`, "Traceparent", "00-"+trace+"-"+parent+"-01").Want(200)
	passedOn := up.Last().Header.Get("Traceparent")
	s.Post("/up/mcp", key, `{"jsonrpc":"2.0","id":1,"method":"tools/list","params":{"_meta":{"traceparent":"00-`+metaTrace+`-`+parent+`-01"}}}`).Want(200)
	s.Call("up", "pk_wrong", "echo").Want(401)
	s.stop()

	spans := map[string]string{}
	for _, seen := range sink.Seen() {
		wantNone(t, "the export", seen.Body, "private-argument", "called echo", "pk_")
		var export collector.ExportTraceServiceRequest
		gwtest.Must(t, proto.Unmarshal([]byte(seen.Body), &export))
		for _, span := range export.ResourceSpans[0].ScopeSpans[0].Spans {
			text := fmt.Sprintf("00-%x-%x-01 parent=%s %s %s ", span.TraceId, span.SpanId, hex.EncodeToString(span.ParentSpanId), span.Kind, span.Status.GetCode())
			for _, attr := range append(span.Attributes, export.ResourceSpans[0].Resource.Attributes...) {
				text += attr.Key + "=" + attr.Value.GetStringValue() + " "
			}
			spans[span.Name] = text
		}
	}
	for name, wanted := range map[string][]string{
		"tools/call echo": {passedOn + " parent=" + parent, trace, "SPAN_KIND_SERVER", "mcp.method.name=tools/call", "gen_ai.tool.name=echo", "jsonrpc.request.id=7", "mcpgw.server=up", "service.name=edge"},
		"tools/list":      {metaTrace},
		"POST":            {"STATUS_CODE_ERROR", "error.type=unknown_key"},
	} {
		for _, want := range wanted {
			if passedOn == "" || !strings.Contains(spans[name], want) {
				t.Errorf("the span %q lacks %q: %s", name, want, spans[name])
			}
		}
	}

	s.env = append(s.env, "OTEL_SDK_DISABLED=true")
	exports := len(sink.Seen())
	s.serve()
	s.Call("up", key, "echo").Want(200)
	s.stop()
	if sink.WantSeen(exports); up.Last().Header.Get("Traceparent") != "" {
		t.Error("a trace is passed on although traces are off")
	}
}
