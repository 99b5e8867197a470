package bridge_test

import (
	"bytes"
	_ "embed"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httputil"
	"net/url"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

const (
	legacy = rpc.LegacyVersion
	modern = rpc.ModernVersion
)

func other(revision string) string {
	return map[string]string{legacy: modern, modern: legacy}[revision]
}

// only refuses the requests of the other era, as a server that lacks it does.
func only(revision string, next http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if (r.Header.Get(rpc.HeaderVersion) == modern) == (revision == modern) {
			next.ServeHTTP(w, r)
			return
		}
		problem := `{"code":-32000,"message":"Bad Request: no session"}`
		if revision == modern {
			problem = `{"code":-32022,"message":"Unsupported protocol version","data":{"supported":["` + modern + `"]}}`
		}
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(http.StatusBadRequest)
		fmt.Fprintf(w, `{"jsonrpc":"2.0","id":null,"error":%s}`, problem)
	}
}

// goEverything serves the official Go SDK's test server in one era alone.
func goEverything(t *testing.T, revision string) *gwtest.Upstream {
	address := gwtest.GoEverything(t, revision)
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: address})
	if proxy.ErrorLog = log.New(io.Discard, "", 0); revision == modern {
		return gwtest.NewUpstream(t, only(revision, withModernQuestions(proxy)))
	}
	return gwtest.NewUpstream(t, only(revision, proxy))
}

//go:embed testdata/questions.json
var questions []byte

// withModernQuestions serves the four tools that the test server has only in a form for the legacy era.
func withModernQuestions(next http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		m := readMessage(r)
		question := rpc.As[rpc.Object](questions)[m.Params.String("name")]
		if question == nil {
			r.Body, r.ContentLength = io.NopCloser(bytes.NewReader(m.Bytes())), int64(len(m.Bytes()))
			next.ServeHTTP(w, r)
			return
		}
		result := object(`{"resultType":"input_required","inputRequests":{"q":%s}}`, question)
		if answer := m.Params.Object("inputResponses")["q"]; answer != nil {
			result = object(`{"resultType":"complete","content":[{"type":"text","text":%q}]}`, answer)
		}
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write((&rpc.Message{ID: m.ID, Result: result}).Bytes())
	}
}

func TestConformanceAgainstAServerOfTheOtherEra(t *testing.T) {
	t.Parallel()
	expected, err := filepath.Abs("testdata/expected-failures.yaml")
	gwtest.Must(t, err)
	for _, revision := range []string{legacy, modern} {
		t.Run(revision, func(t *testing.T) {
			t.Parallel()
			g := start(t, fmt.Sprintf("url: %q, accept: [anonymous]", goEverything(t, other(revision)).URL+"/mcp"))
			suite := func(args ...string) (string, error) {
				cmd := gwtest.Command(t, "conformance", append([]string{"server", "--url", g.URL + path, "--expected-failures", expected}, args...)...)
				cmd.Dir = t.TempDir()
				output, err := cmd.CombinedOutput()
				return string(output[max(0, len(output)-8000):]), err
			}
			output, err := suite("--requirements", revision)
			if err == nil && strings.Contains(output, "=== SUMMARY ===") {
				return
			}
			// Two scenarios depend on timing: one gives a new session 600 ms, and one needs three questions to arrive
			// together. On a busy machine they get more tries.
			_, unexpected, _ := strings.Cut(output, "Unexpected failures (not in baseline)")
			failed := regexp.MustCompile(`✗ ([\w-]+)`).FindAllStringSubmatch(unexpected, -1)
			if len(failed) == 0 {
				t.Fatalf("the suite ended with %v:\n%s", err, output)
			}
			for _, match := range failed {
				again, err := output, err
				timed := match[1] == "server-stateless" || match[1] == "input-required-result-multiple-input-requests"
				for try := 0; timed && err != nil && try < 3; try++ {
					t.Logf("running %s again", match[1])
					again, err = suite("--scenario", match[1], "--spec-version", revision)
				}
				if err != nil {
					t.Errorf("%s did not pass:\n%s", match[1], again)
				}
			}
		})
	}
}
