package console

import (
	"html/template"
	"net/http"
	"regexp"
	"slices"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/access/approvals"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

const maxReply, maxBlocks, maxShown = 1 << 20, 50, 64 << 10

// Reply is the http.ResponseWriter of a call that the console makes. It keeps the start of the answer.
type Reply struct {
	// Refusal is set if the gateway answered in the server's place.
	Refusal *refusal.Refusal
	// Interrupted is set if it did so once the call was under way.
	Interrupted bool

	header http.Header
	body   []byte
	cut    bool
	began  time.Time
}

// NewReply returns an empty one.
func NewReply() *Reply { return &Reply{header: http.Header{}, began: time.Now()} }

// Header implements http.ResponseWriter.
func (r *Reply) Header() http.Header { return r.header }

// WriteHeader implements http.ResponseWriter. The body and the refusal say all that a status would.
func (r *Reply) WriteHeader(int) {}

// Flush implements http.Flusher.
func (r *Reply) Flush() {}

func (r *Reply) Write(p []byte) (int, error) {
	kept := min(len(p), maxReply-len(r.body))
	r.body, r.cut = append(r.body, p[:kept]...), r.cut || kept < len(p)
	return len(p), nil
}

// outcome is a reply as the page shows it.
type outcome struct {
	Verdict, Tone string
	Blocks        []block
	Approval      string // the path of the page at which the call waits
	Whole         string
	MS            float64
	RequestID     string
}

// block is text or a picture.
type block struct {
	Text  string
	Image template.URL
}

var (
	approvalPath = regexp.MustCompile(approvals.Path + `/[\w-]+`)
	base64Text   = regexp.MustCompile(`^[A-Za-z0-9+/]+=*$`)
)

func (r *Reply) outcome() *outcome {
	o := &outcome{MS: float64(time.Since(r.began).Microseconds()) / 1000, RequestID: r.header.Get(refusal.RequestIDHeader), Whole: indented(r.body)}
	answer := rpc.ParseObject(r.body)
	result, failure := answer.Object("result"), answer.Object("error").String("message")
	if o.Blocks = blocksOf(result); o.Blocks == nil && failure != "" {
		o.Blocks = []block{{Text: failure}}
	} else if o.Blocks == nil && r.Refusal != nil {
		o.Blocks = []block{{Text: r.Refusal.Description}}
	}
	switch {
	case r.Refusal != nil && r.Refusal.Reason == refusal.NotApproved:
		links := append([]string{approvals.Path}, approvalPath.FindAllString(string(r.body), -1)...)
		o.Verdict, o.Tone, o.Approval, o.Blocks = "waits for approval", "warn", links[len(links)-1], nil
	case r.Interrupted:
		o.Verdict, o.Tone = "stopped while it was under way, so it may have run", "bad"
	case r.Refusal != nil && r.Refusal.Reason.Kind().Status < http.StatusInternalServerError:
		o.Verdict, o.Tone = "refused by the gateway", "bad"
	case r.cut:
		o.Verdict, o.Tone, o.Blocks = "answered, at more than 1 MiB, of which this is the start", "warn", []block{{Text: string(r.body)}}
	case result == nil:
		o.Verdict, o.Tone = "failed", "bad"
	case rpc.As[bool](result["isError"]):
		o.Verdict, o.Tone = "the tool reports an error", "warn"
	case result.String("resultType") != "complete":
		o.Verdict, o.Tone = "not finished: the tool wants more than the console can give, so use an app", "warn"
	default:
		o.Verdict, o.Tone = "done", "good"
	}
	return o
}

// blocksOf shows as a picture only the kinds that hold no script.
func blocksOf(result rpc.Object) (blocks []block) {
	for raw := range rpc.Items(result["content"]) {
		content := rpc.ParseObject(raw)
		kind, data := content.String("mimeType"), content.String("data")
		switch {
		case len(blocks) == maxBlocks:
			return append(blocks, block{Text: "…"})
		case content.String("type") == "text":
			blocks = append(blocks, block{Text: content.String("text")})
		case slices.Contains([]string{"image/png", "image/jpeg", "image/gif", "image/webp"}, kind) && base64Text.MatchString(data):
			blocks = append(blocks, block{Image: template.URL("data:" + kind + ";base64," + data)})
		default:
			blocks = append(blocks, block{Text: indented(raw)})
		}
	}
	if blocks == nil && result.Has("structuredContent") {
		return []block{{Text: indented(result["structuredContent"])}}
	}
	return blocks
}

// indented returns a stranger's JSON for a person to read, cut to length.
func indented(value jsontext.Value) string {
	if len(value) <= 8<<10 { // indenting multiplies the size by the depth
		value = value.Clone()
		_ = value.Indent(jsontext.WithIndent("  ")) // if it fails, the value is as it was
	}
	if len(value) > maxShown {
		return string(value[:maxShown]) + "…"
	}
	return string(value)
}
