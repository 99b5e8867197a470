package relay

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// Form is what a client can read as the reply to a request. MCP has it take both forms, but scripts often name only one.
type Form int

// The forms.
const (
	Either Form = iota
	JSONOnly
	EventsOnly
)

// AcceptBoth is the Accept header that MCP prescribes for a POST.
const AcceptBoth = "application/json, text/event-stream"

// FormOf reads an Accept header. One that names neither form is taken for none.
func FormOf(accept []string) Form {
	if len(accept) == 1 && accept[0] == AcceptBoth {
		return Either
	}
	var json, events bool
	for item := range strings.SplitSeq(strings.ToLower(strings.Join(accept, ",")), ",") {
		mediaType, params, _ := strings.Cut(strings.ReplaceAll(item, " ", ""), ";")
		if q, err := strconv.ParseFloat(strings.TrimPrefix(params, "q="), 64); err != nil || q > 0 {
			json = json || mediaType == "application/json" || mediaType == "application/*" || mediaType == "*/*"
			events = events || mediaType == "text/event-stream" || mediaType == "text/*" || mediaType == "*/*"
		}
	}
	switch {
	case json == events:
		return Either
	case json:
		return JSONOnly
	}
	return EventsOnly
}

// Pass relays a response in a form that the client can read. Where that is not the server's, a message may be limit bytes long,
// and resume is asked for the rest of a stream that the server has closed early.
func (w *Writer) Pass(ctx context.Context, resp *http.Response, limit int64, resume func(lastEvent string) (*http.Response, error)) error {
	contentType := rpc.ContentType(resp.Header)
	if resp.StatusCode != http.StatusOK || (w.Form != JSONOnly || !rpc.IsEventStream(contentType)) && (w.Form != EventsOnly || !rpc.IsJSON(contentType)) {
		return w.Copy(resp)
	}
	defer w.Finish()
	w.copyHeaders(resp)
	end, lastEvent := io.ErrUnexpectedEOF, ""
	for pause := 100 * time.Millisecond; ; pause = min(2*pause, 5*time.Second) {
		id, err := rpc.ReadMessages(ctx, rpc.ContentType(resp.Header), Heeded(resp.Body, w.Heard), resp.ContentLength, limit, func(m *rpc.Message) bool {
			if m.Method == "" {
				end = w.Answer(http.StatusOK, m)
			} else if !w.Event(m) {
				end = ErrClientGone
			}
			return errors.Is(end, io.ErrUnexpectedEOF)
		})
		_ = resp.Body.Close()
		if lastEvent = cmp.Or(id, lastEvent); err != nil || lastEvent == "" || !errors.Is(end, io.ErrUnexpectedEOF) {
			return cmp.Or(err, end)
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		if resp, err = resume(lastEvent); err != nil {
			return err
		} else if resp.StatusCode != http.StatusOK {
			Discard(resp)
			return end
		}
	}
}

// Heeded returns a body of which whatever arrives counts as a sign of life. heard may be nil.
func Heeded(body io.Reader, heard func()) io.Reader {
	if whole, ok := body.(*wholeBody); ok {
		return &whole.Buffer
	} else if heard == nil {
		return body
	}
	return heeded{body, heard}
}

type heeded struct {
	io.Reader
	heard func()
}

func (h heeded) Read(p []byte) (int, error) {
	n, err := h.Reader.Read(p)
	if err == nil {
		h.heard()
	}
	return n, err
}
