package apps

import (
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

const (
	toolResult = "called echo"
	lastWords  = "The model has read the result"
)

var offeredTool = regexp.MustCompile(`"name":\s*"([\w-]*up_+echo)"`)

// model speaks the APIs of four vendors, and has one script: call the upstream's tool, and say lastWords once its result is there.
func model(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	tool, text := "", "No such tool was offered"
	if strings.Contains(string(body), toolResult) {
		text = lastWords
	} else if match := offeredTool.FindSubmatch(body); match != nil {
		tool = string(match[1])
	}
	var events []string
	switch path := r.URL.Path; {
	case strings.HasSuffix(path, "/messages"):
		events = anthropicEvents(tool, text)
	case strings.HasSuffix(path, "/responses"):
		events = responsesEvents(tool, text)
	case strings.HasSuffix(path, ":streamGenerateContent"):
		events = geminiEvents(tool, text)
	case strings.HasSuffix(path, "/chat/completions"):
		events = chatEvents(tool, text)
	default:
		http.NotFound(w, r)
		return
	}
	w.Header().Set("Content-Type", "text/event-stream")
	for _, event := range events {
		if kind := rpc.As[rpc.Object]([]byte(event)).String("type"); kind != "" {
			fmt.Fprintf(w, "event: %s\n", kind)
		}
		fmt.Fprintf(w, "data: %s\n\n", event)
	}
}

func anthropicEvents(tool, text string) []string {
	block, delta, reason := `{"type":"text","text":""}`, fmt.Sprintf(`{"type":"text_delta","text":%q}`, text), "end_turn"
	if tool != "" {
		block = fmt.Sprintf(`{"type":"tool_use","id":"toolu_1","name":%q,"input":{}}`, tool)
		delta, reason = `{"type":"input_json_delta","partial_json":"{}"}`, "tool_use"
	}
	return []string{
		`{"type":"message_start","message":{"id":"msg_` + reason + `","type":"message","role":"assistant","model":"mock","content":[],"usage":{"input_tokens":1,"output_tokens":1}}}`,
		`{"type":"content_block_start","index":0,"content_block":` + block + `}`,
		`{"type":"content_block_delta","index":0,"delta":` + delta + `}`,
		`{"type":"content_block_stop","index":0}`,
		`{"type":"message_delta","delta":{"stop_reason":"` + reason + `"},"usage":{"output_tokens":1}}`,
		`{"type":"message_stop"}`,
	}
}

func responsesEvents(tool, text string) []string {
	item := fmt.Sprintf(`{"type":"message","id":"msg_1","role":"assistant","content":[{"type":"output_text","text":%q}]}`, text)
	if tool != "" {
		item = fmt.Sprintf(`{"type":"function_call","call_id":"call_1","namespace":"mcp__gw","name":%q,"arguments":"{}"}`, tool)
	}
	return []string{
		`{"type":"response.created","response":{"id":"resp_1"}}`,
		`{"type":"response.output_item.done","item":` + item + `}`,
		`{"type":"response.completed","response":{"id":"resp_1"}}`,
	}
}

func geminiEvents(tool, text string) []string {
	part := fmt.Sprintf(`{"text":%q}`, text)
	if tool != "" {
		part = fmt.Sprintf(`{"functionCall":{"name":%q,"args":{}}}`, tool)
	}
	return []string{`{"candidates":[{"content":{"role":"model","parts":[` + part + `]},"finishReason":"STOP"}]}`}
}

func chatEvents(tool, text string) []string {
	delta, reason := fmt.Sprintf(`"content":%q`, text), "stop"
	if tool != "" {
		delta = fmt.Sprintf(`"tool_calls":[{"index":0,"id":"call_1","type":"function","function":{"name":%q,"arguments":"{}"}}]`, tool)
		reason = "tool_calls"
	}
	return []string{
		`{"id":"chat_1","choices":[{"index":0,"delta":{"role":"assistant",` + delta + `}}]}`,
		`{"id":"chat_1","choices":[{"index":0,"delta":{},"finish_reason":"` + reason + `"}]}`,
		`[DONE]`,
	}
}
