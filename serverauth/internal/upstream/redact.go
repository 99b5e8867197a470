package upstream

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"

	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/memory"
	"github.com/mcpgw/mcpgw/internal/redact"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// redactHeaders refuses a session id that holds a secret, since the client would have to send it back as it is.
// The bridge keeps the ids of its sessions to itself, so those stay.
func (c *Client) redactHeaders(out *relay.Outgoing, h http.Header, secrets *redact.Set) error {
	for name, values := range h {
		if name == rpc.HeaderSession && out.Protocol != nil {
			continue
		}
		for i, value := range values {
			if values[i] = secrets.String(value); name == rpc.HeaderSession && values[i] != value {
				return refusal.Newf(refusal.UpstreamProtocol,
					"The server %q puts the gateway's credential in its session ids; set redact: false if its callers may see that", c.settings.Slug)
			}
		}
	}
	return nil
}

// syntaxOf also looks at the body, if that is at hand, since some servers mislabel their JSON.
func syntaxOf(contentType string, body []byte) redact.Syntax {
	return redact.Syntax(rpc.IsJSON(contentType) || rpc.IsEventStream(contentType) || bytes.HasPrefix(body, []byte("{")))
}

// redactBody reads a small body whole, so that its length stays known. Any other streams, at a length that cannot be.
func redactBody(ctx context.Context, out *relay.Outgoing, resp *http.Response, w redact.Watch) error {
	contentType := rpc.ContentType(resp.Header)
	events := rpc.IsEventStream(contentType)
	if resp.ContentLength == 0 {
		return nil
	} else if resp.ContentLength > 0 && resp.ContentLength <= memory.Small && !events {
		data, _, err := relay.Peek(ctx, resp, memory.Small)
		if clean := w.Secrets().Bytes(data, syntaxOf(contentType, data)); !bytes.Equal(clean, data) {
			relay.SetBody(resp, clean)
		}
		return err
	}
	b := &redactedBody{source: resp.Body, watch: w}
	source := io.Reader(resp.Body)
	if out.NamesEndpoint && events {
		head, n, err := readEndpoint(resp.Body)
		if err != nil {
			return err
		}
		b.verbatim, source = head[:n], io.MultiReader(bytes.NewReader(head[n:]), source)
	}
	b.reader = redact.NewReader(source, syntaxOf(contentType, nil), b.watch.Secrets)
	if resp.Body, resp.ContentLength = b, -1; canDetach(b.source) {
		resp.Body = detachableBody{b}
	}
	return nil
}

// readEndpoint reads the start of an HTTP+SSE stream. head[:n] ends with the event that names the endpoint, which often
// repeats the key in the URL and which only the gateway reads. n is 0 if there is no such event.
func readEndpoint(body io.Reader) (head []byte, n int, err error) {
	var boundary rpc.Boundary
	chunk := make([]byte, 1024)
	for start := 0; err == nil && len(head) < memory.Small; {
		var read int
		read, err = body.Read(chunk)
		for head = append(head, chunk[:read]...); n < len(head); {
			more, ended := boundary.Next(head[n:])
			if n += more; ended && rpc.ParseEvent(head[start:n]).Type == "endpoint" {
				return head, n, nil
			} else if ended {
				start = n
			}
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return head, 0, err
}

type redactedBody struct {
	source   io.ReadCloser
	watch    redact.Watch
	verbatim []byte
	reader   *redact.Reader
	begun    bool
}

func (b *redactedBody) Read(p []byte) (int, error) {
	if b.begun = true; len(b.verbatim) > 0 {
		n := copy(p, b.verbatim)
		b.verbatim = b.verbatim[n:]
		return n, nil
	}
	return b.reader.Read(p)
}

func (b *redactedBody) Close() error { return b.source.Close() }

// Buffered tells the relay whether it may put off a flush. Once an event may be waiting for that, the source's bytes do not
// count, since they may all be held back.
func (b *redactedBody) Buffered() int {
	if source, ok := b.source.(interface{ Buffered() int }); ok && !b.begun {
		return source.Buffered()
	}
	return b.reader.Buffered()
}

type detacher interface{ Detach() }

func canDetach(body io.Reader) bool {
	_, ok := body.(detacher)
	return ok
}

// detachableBody lets relay.Drain keep the connection.
type detachableBody struct{ *redactedBody }

func (b detachableBody) Detach() { b.source.(detacher).Detach() }
