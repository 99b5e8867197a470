package bridge

import (
	"context"
	"errors"
	"net/http"
	"sync"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// listenLegacy serves a GET stream. It listens anew when the session changes or the server goes away.
// After a change, the old listener goes on until the new one is ready, so that nothing is missed in between.
func (t *Turn) listenLegacy(ctx context.Context, w *relay.Writer, backend Backend) error {
	// The stream opens when the server is ready, so that no change is missed, but does not wait long for that.
	defer time.AfterFunc(2*time.Second, func() { w.Event(nil) }).Stop()
	changed := make(chan struct{}, 1)
	defer t.bridge.Signals.Await(t.Session, func(signal string) {
		switch signal {
		case sessionEnded:
			t.in.Cancel(errEnded)
		case sessionChanged:
			Offer(changed, struct{}{})
		}
	})()
	var listeners sync.WaitGroup
	defer listeners.Wait()
	stop := func() {}
	for wait := time.Second / 2; ctx.Err() == nil; {
		listening, stopNext := context.WithCancel(ctx)
		began, ended, stopOld := time.Now(), make(chan error, 1), stop
		ready, isReady := context.WithCancel(ctx)
		stop = stopNext
		listeners.Go(func() {
			defer stopOld()
			defer isReady()
			ended <- t.listenOnce(listening, w, backend, func() {
				stopOld()
				isReady()
			})
		})
		<-ready.Done()
		select {
		case <-changed:
		case err := <-ended:
			status := refusal.From(err).Reason.Kind().Status
			if w.Event(nil); t.Borrowed || status >= http.StatusUnauthorized && status <= http.StatusNotFound {
				t.in.Cancel(errEnded)
			} else if wait = min(2*wait, time.Minute); time.Since(began) > time.Minute {
				wait = time.Second
			}
			Sleep(ctx, wait/2)
		}
	}
	if stop(); errors.Is(context.Cause(ctx), errEnded) {
		return nil
	}
	return context.Cause(ctx)
}

func (t *Turn) listenOnce(ctx context.Context, w *relay.Writer, backend Backend, ready func()) (err error) {
	defer Contain(&err)
	r, filter := t.For("", nil), Filter{Tools: true, Prompts: true, Resources: true}
	if t.Session != "" {
		session, err := t.bridge.clients.get(ctx, r, t.in.Session.ID)
		if err != nil {
			return err
		}
		r.Client, filter.URIs = session.client, session.URIs
	}
	return backend.Listen(ctx, r, filter, func(m *rpc.Message) bool {
		if m.Method == Listening {
			defer ready()
			return w.Event(nil)
		}
		return !r.Client.hears(m) || w.Event(m)
	})
}
