package gwtest

import (
	"fmt"
	"net/http"
	"sync"
	"testing"
)

// Rotating is a server like NewHosted's whose refresh tokens work once, and whose access tokens work until Expire.
type Rotating struct {
	*Upstream

	mu        sync.Mutex
	issued    int
	expired   bool
	refreshes int
}

// NewRotating serves until the test ends. Its tokens are "access-N" and "refresh-N", and name no expiry.
func NewRotating(t testing.TB) *Rotating {
	v, hosted := &Rotating{}, NewHosted(t, true).Config.Handler
	v.Upstream = NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/token" {
			v.token(w, r)
			return
		}
		v.mu.Lock()
		if !v.expired && r.Header.Get("Authorization") == fmt.Sprint("Bearer access-", v.issued) {
			r.Header.Set("Authorization", "Bearer "+HostedToken)
		}
		v.mu.Unlock()
		hosted.ServeHTTP(w, r)
	})
	return v
}

func (v *Rotating) token(w http.ResponseWriter, r *http.Request) {
	v.mu.Lock()
	defer v.mu.Unlock()
	w.Header().Set("Content-Type", "application/json")
	if sent := r.FormValue("refresh_token"); sent != "" {
		if v.refreshes++; sent != fmt.Sprint("refresh-", v.issued) {
			w.WriteHeader(http.StatusBadRequest)
			fmt.Fprint(w, `{"error":"invalid_grant"}`)
			return
		}
	}
	v.issued, v.expired = v.issued+1, false
	fmt.Fprintf(w, `{"access_token":"access-%[1]d","refresh_token":"refresh-%[1]d","token_type":"Bearer"}`, v.issued)
}

// Expire ends the present access token.
func (v *Rotating) Expire() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.expired = true
}

// Refreshes returns how many refreshes were asked for.
func (v *Rotating) Refreshes() int {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.refreshes
}
