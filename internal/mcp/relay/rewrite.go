package relay

import (
	"bytes"
	"cmp"
	"compress/gzip"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/memory"
)

// Rewriter changes the messages of a reply before the client sees them.
type Rewriter struct {
	// Change returns the message to send in place of the one given, or nil to keep it.
	Change func(message []byte) ([]byte, error)
	// Limit is the size of the largest message that is read whole.
	Limit int64
	// Lenient lets a larger message through unread. Otherwise it ends the reply with rpc.ErrTooLarge.
	Lenient bool
}

// Apply makes resp yield the changed messages. What it holds back counts against the share of memory in ctx.
func (rw Rewriter) Apply(ctx context.Context, resp *http.Response) error {
	if rpc.IsEventStream(rpc.ContentType(resp.Header)) {
		resp.Body = &eventRewriter{Rewriter: rw, source: resp.Body, event: memory.NewBuffer(ctx, memory.Reply)}
		resp.ContentLength = -1
		return nil
	}
	data, whole, err := Peek(ctx, resp, rw.Limit)
	switch {
	case err != nil:
		return err
	case !whole && !rw.Lenient:
		return rpc.ErrTooLarge
	case !whole || len(data) == 0:
		return nil
	}
	changed, err := rw.Change(data)
	if changed != nil {
		SetBody(resp, changed)
	}
	return err
}

type body struct {
	io.Reader
	io.Closer
}

// wholeBody is a body that has been read already.
type wholeBody struct {
	bytes.Buffer
	io.Closer
}

// SetBody replaces the body of resp, and takes over data. Closing it closes the old one.
func SetBody(resp *http.Response, data []byte) {
	resp.Body, resp.ContentLength = &wholeBody{*bytes.NewBuffer(data), resp.Body}, int64(len(data))
}

// Peek reads a body of up to limit bytes, and leaves it to be read again. Of a longer one it returns no data.
func Peek(ctx context.Context, resp *http.Response, limit int64) (data []byte, whole bool, err error) {
	data, longer, err := memory.ReadUpTo(ctx, memory.Reply, resp.Body, resp.ContentLength, limit)
	if longer != nil {
		resp.Body = body{longer, resp.Body}
	} else {
		SetBody(resp, data)
	}
	return data, longer == nil, err
}

// Decompress undoes the compression that an upstream applied without being asked.
func Decompress(resp *http.Response) error {
	switch encoding := strings.ToLower(strings.Join(resp.Header["Content-Encoding"], ",")); {
	case encoding == "" || encoding == "identity" || resp.ContentLength == 0:
		return nil
	case encoding == "gzip":
		plain, err := gzip.NewReader(resp.Body)
		if err == nil {
			resp.Body, resp.ContentLength = body{plain, resp.Body}, -1
		}
		return err
	default:
		return fmt.Errorf("the reply has the content encoding %.20q, which was not asked for", encoding)
	}
}

// eventRewriter holds back each event until it is whole.
type eventRewriter struct {
	Rewriter
	source   io.ReadCloser
	boundary rpc.Boundary
	event    memory.Buffer // the part of the current event that is held back
	passing  bool          // the current event is over the limit and goes through unread
	ready    []byte
	counted  [][]byte // the events from which ready was made, which are kept so that it counts
	err      error
}

func (r *eventRewriter) Close() error {
	r.event.Drop()
	return r.source.Close()
}

// Buffered implements buffered.
func (r *eventRewriter) Buffered() int { return len(r.ready) }

func (r *eventRewriter) Read(p []byte) (int, error) {
	for len(r.ready) == 0 && r.err == nil && len(p) > 0 {
		n, err := r.source.Read(p) // as scratch space
		if r.err = r.consume(p[:n]); r.err == nil && errors.Is(err, io.EOF) && r.event.Len() > 0 {
			r.err = r.release() // some clients act on an event that lacks its blank line
		}
		r.err = cmp.Or(r.err, err)
	}
	n := copy(p, r.ready)
	if r.ready = r.ready[n:]; len(r.ready) > 0 {
		return n, nil
	}
	r.ready, r.counted = nil, nil
	return n, r.err
}

func (r *eventRewriter) consume(p []byte) error {
	for len(p) > 0 {
		piece := p
		if r.boundary.AtRest() && p[0] == '\n' {
			// This may be the rest of the last event's CRLF, without which a client that splits on LF does not see its end.
			piece = p[:1]
		}
		n, _ := r.boundary.Next(piece)
		ended := r.boundary.AtRest()
		if err := r.event.Add(p[:n]); err != nil {
			return err
		}
		p = p[n:]
		if r.passing = r.passing || r.event.Len() > r.Limit; r.passing && !r.Lenient {
			return rpc.ErrTooLarge
		}
		if ended || r.passing {
			if err := r.release(); err != nil {
				return err
			}
			r.passing = !ended
		}
	}
	return nil
}

func (r *eventRewriter) release() error {
	raw := r.event.Take()
	if len(raw) > memory.Small {
		r.counted = append(r.counted, raw)
	}
	// A stray line is left out, since a client that ignores the content type could find a message in it.
	switch event := rpc.ParseEvent(raw); {
	case r.passing:
	case len(event.Data) > 0:
		changed, err := r.Change(event.Data)
		if err != nil {
			return err
		}
		if changed != nil {
			event.Data = changed
		}
		if changed != nil || event.Stray {
			raw = event.Bytes()
		}
	case event.Stray:
		raw = slices.Concat(event.Rest, []byte("\n"))
	}
	if r.ready == nil {
		r.ready = raw
	} else {
		r.ready = append(r.ready, raw...)
	}
	return nil
}
