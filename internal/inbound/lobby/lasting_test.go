package lobby

import (
	"bytes"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"
)

func TestNothingFollowsAWriteThatHasFailed(t *testing.T) {
	failed := make(chan struct{})
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w, _ = Lasting(w, r)
		Continue(w, func() { w.WriteHeader(http.StatusOK) }, func() {
			control := http.NewResponseController(w)
			for err := control.SetWriteDeadline(time.Now().Add(200 * time.Millisecond)); err == nil; {
				_, err = w.Write(bytes.Repeat([]byte("x"), 1<<20))
			}
			close(failed)
			_ = control.SetWriteDeadline(time.Now().Add(time.Minute))
			_, _ = io.WriteString(w, "\n\n")
		})
	}))
	server.Listener = New(func() int64 { return 1 << 20 }, slog.New(slog.DiscardHandler)).Guard(server.Config, server.Listener, false)
	server.Start()
	defer server.Close()
	request, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, server.URL, nil)
	resp, err := server.Client().Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	<-failed
	if body, err := io.ReadAll(resp.Body); err == nil || len(bytes.Trim(body, "x")) > 0 {
		t.Errorf("the reply ended with %q, %v", bytes.Trim(body, "x"), err)
	}
}
