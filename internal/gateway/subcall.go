package gateway

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"time"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/handover"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
)

// subcall sends a request down the request path from inside: for /mcp, or for another replica. It is checked, logged and
// counted as any other, and a refusal comes back as an error.
func (g *Gateway) subcall(ctx context.Context, sub *handover.Request, handedOver bool) (*http.Response, error) {
	r := &http.Request{
		Method: sub.Method, URL: &url.URL{Path: "/" + sub.Resource + "/mcp"}, Header: sub.Header,
		Body: io.NopCloser(bytes.NewReader(sub.Body)), ContentLength: int64(len(sub.Body)),
	}
	if sub.Resource == allServers {
		r.URL.Path = "/mcp"
	}
	refused := make(chan *refusal.Refusal, 1)
	resp, err := relay.InProcess{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		x := newExchange(w, r, sub.Address)
		defer g.finish(x)
		x.visit.RequestID = sub.RequestID
		x.call = &call{
			snap: g.snapshot.Load(), request: r, visit: &x.visit, began: x.began, workspace: sub.Workspace, slug: sub.Server, resource: sub.Resource,
			refused: refused, handedOver: handedOver,
		}
		g.serveCall(x, x.call)
	})}.RoundTrip(r.WithContext(ctx))
	if err != nil {
		return nil, err
	}
	select {
	case r := <-refused:
		_, _ = io.Copy(io.Discard, resp.Body)
		return nil, errors.Join(r, resp.Body.Close())
	default:
		return resp, nil
	}
}

// ownership says which replica runs a stdio process. It outlasts the process, so that a client's stream stays at the right replica.
type ownership struct {
	Replica string    `json:"replica"`
	Until   time.Time `json:"until"`
}

func (o *ownership) Expiry() time.Time { return o.Until }

const ownershipLifetime = 7 * 24 * time.Hour

// elsewhere hands the call over if another replica holds the process or the waiting request that it is for.
// It returns neither a response nor an error if this replica is to serve it.
func (g *Gateway) elsewhere(ctx context.Context, c *call) (*http.Response, error) {
	if !g.db.Shared() || c.handedOver {
		return nil, nil
	}
	if c.resumesAt != "" {
		// If that replica is gone, the front here tells the client to make its request again.
		resp, _, err := g.handOver(ctx, c, c.resumesAt)
		return resp, err
	}
	if c.server.Transport != config.TransportStdio {
		return nil, nil
	}
	id := c.slug + "/"
	if !c.server.Shared {
		id += c.caller.PersonID
	}
	for gone, attempt := "", 0; attempt < 3; attempt++ {
		owner, err := store.NewTable[ownership](g.db, store.Owners).Update(ctx, id, func(o *ownership) (*ownership, error) {
			if o != nil && o.Replica != gone && (o.Replica != g.db.Replica() || time.Until(o.Until) > ownershipLifetime/2) {
				return nil, store.ErrUnchanged
			}
			return &ownership{g.db.Replica(), time.Now().Add(ownershipLifetime)}, nil
		})
		if err != nil {
			return nil, err
		}
		resp, absent, err := g.handOver(ctx, c, owner.Replica)
		if !absent {
			return resp, err
		}
		gone = owner.Replica
	}
	return nil, refusal.Newf(refusal.Busy, "No replica answers for the process of the server %q", c.slug).After(time.Second)
}

func (g *Gateway) handOver(ctx context.Context, c *call, replica string) (resp *http.Response, absent bool, err error) {
	if replica == g.db.Replica() {
		return nil, false, nil
	}
	resp, err = g.link.Send(ctx, replica, &handover.Request{
		Method: c.request.Method, Header: c.request.Header, Body: c.body, Server: c.slug, Resource: c.resource, Workspace: c.workspace,
		Address: c.visit.Address, RequestID: c.visit.RequestID,
	})
	if errors.Is(err, handover.ErrNoAnswer) {
		return nil, true, nil
	}
	return resp, false, err
}
