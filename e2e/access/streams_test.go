package access

import (
	"io"
	"net/http"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/access/switches"
)

// BenchmarkEndingAStream reports the longest time from the start of a revocation, or of throwing a switch, to the end of a stream.
func BenchmarkEndingAStream(b *testing.B) {
	up := gwtest.NewUpstream(b, nil)
	g := gwtest.Start(b, `{api_keys: [{name: k, key: pk_k}], servers: {s: {url: "`+up.URL+`"}}}`)
	all := &switches.Switch{Scope: switches.All}
	var revoking, throwing time.Duration
	for b.Loop() {
		token := g.Post("/auth/token", "pk_k", "").Want(200).Field("access_token")
		measure := func(credential string, end func()) time.Duration {
			stream := g.Open(http.MethodGet, "/s/mcp", credential, "")
			if stream.StatusCode != http.StatusOK {
				b.Fatal(stream.Status)
			}
			began := time.Now()
			end()
			_, _ = io.Copy(io.Discard, stream.Body)
			return time.Since(began)
		}
		revoking = max(revoking, measure(token, func() { g.Post("/auth/revoke", token, `{"token":"`+token+`"}`).Want(200) }))
		throwing = max(throwing, measure("pk_k", func() { gwtest.Must(b, g.Switches().Throw(b.Context(), all)) }))
		gwtest.Must(b, g.Switches().Lift(b.Context(), all))
	}
	b.ReportMetric(revoking.Seconds()*1000, "worst-ms/revocation")
	b.ReportMetric(throwing.Seconds()*1000, "worst-ms/switch")
}
