package telemetry

import (
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/mcpgw/mcpgw/internal/memory"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/version"
)

// Metrics is the gateway's counters.
type Metrics struct {
	storeHealth
	// CallsDropped counts the calls and payloads for which the call log's queue had no room.
	CallsDropped prometheus.Counter

	registry *prometheus.Registry
	requests *prometheus.CounterVec
	latency  *prometheus.HistogramVec
	refusals *prometheus.CounterVec
	streams  *prometheus.GaugeVec
	tokens   *prometheus.CounterVec
	reloads  *prometheus.CounterVec
	stale    atomic.Pointer[error] // why the last reload failed

	mu       sync.Mutex
	servers  map[string]*Server
	byReason map[refusal.Reason]int
	calls    ring
	refused  ring
}

// NewMetrics returns counters that start at zero.
func NewMetrics() *Metrics {
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	m := &Metrics{
		registry: prometheus.NewRegistry(), servers: map[string]*Server{}, byReason: map[refusal.Reason]int{},
		requests: counter("mcpgw_requests_total", "MCP requests, by server, JSON-RPC method and HTTP status.", "server", "method", "code"),
		refusals: counter("mcpgw_refusals_total", "Requests that the gateway refused or could not serve, by server and reason.", "server", "reason"),
		tokens:   counter("mcpgw_upstream_token_refreshes_total", "Token requests to upstream authorization servers.", "server", "result"),
		reloads:  counter("mcpgw_config_reloads_total", "Attempts to reload the config.", "result"),
		streams: prometheus.NewGaugeVec(prometheus.GaugeOpts{
			Name: "mcpgw_open_streams", Help: "Event streams that are open to clients.",
		}, []string{"server"}),
		latency: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "mcpgw_request_duration_seconds", Help: "Time to the end of the reply, for requests that do not only listen.",
			Buckets: []float64{.001, .005, .025, .1, .25, 1, 2.5, 10, 60, 300},
		}, []string{"server"}),
		CallsDropped: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "mcpgw_call_log_dropped_total", Help: "Calls and payloads that were not logged because the store was down or too slow.",
		}),
	}
	m.registry.MustRegister(m.CallsDropped, m.requests, m.refusals, m.tokens, m.reloads, m.streams, m.latency,
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "mcpgw_build_info", Help: "Always 1.", ConstLabels: prometheus.Labels{"version": version.String()},
		}, func() float64 { return 1 }),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts{
			Name: "mcpgw_config_stale", Help: "1 while the config file has an error, and an older config is in force.",
		}, func() float64 {
			if m.ReloadError() != nil {
				return 1
			}
			return 0
		}))
	m.register(m.registry)
	return m
}

// Handler serves the Prometheus format.
func (m *Metrics) Handler() http.Handler {
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{MaxRequestsInFlight: 4})
}

// Cache exports the counts of a cache.
func (m *Metrics) Cache(name string, hits, misses *atomic.Uint64) {
	for kind, count := range map[string]*atomic.Uint64{"hits": hits, "misses": misses} {
		m.registry.MustRegister(prometheus.NewCounterFunc(prometheus.CounterOpts{
			Name: "mcpgw_cache_" + kind + "_total", Help: "Cache " + kind + ", by cache.", ConstLabels: prometheus.Labels{"cache": name},
		}, func() float64 { return float64(count.Load()) }))
	}
}

// Gauge exports a number that something else keeps.
func (m *Metrics) Gauge(name, help string, value func() float64) {
	m.registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, value))
}

// ByServer exports a gauge that is read for each scrape, with a value for some servers.
func (m *Metrics) ByServer(name, help string, values func() map[string]float64) {
	desc := prometheus.NewDesc(name, help, []string{"server"}, nil)
	m.registry.MustRegister(&byServer{desc, values})
}

type byServer struct {
	desc   *prometheus.Desc
	values func() map[string]float64
}

func (b *byServer) Describe(out chan<- *prometheus.Desc) { out <- b.desc }

func (b *byServer) Collect(out chan<- prometheus.Metric) {
	for server, value := range b.values() {
		out <- prometheus.MustNewConstMetric(b.desc, prometheus.GaugeValue, value, server)
	}
}

// Memory shows how close the gateway is to its bounds.
func (m *Metrics) Memory(budget *memory.Budget, open func() float64, dropped *atomic.Uint64) {
	m.Gauge("mcpgw_memory_limit_bytes", "The memory from which the default limits are worked out.", func() float64 { return float64(memory.Limit()) })
	m.Gauge("mcpgw_in_flight_bytes", "Bytes of large messages in memory, which limits.in_flight_bytes bounds.", func() float64 { return float64(budget.Used()) })
	m.Gauge("mcpgw_open_requests", "Open MCP requests, as limits.open_requests counts them.", open)
	m.registry.MustRegister(prometheus.NewCounterFunc(prometheus.CounterOpts{
		Name: "mcpgw_connections_dropped_total", Help: "Connections and HTTP/2 streams that were closed to stay within limits.unauthenticated_bytes.",
	}, func() float64 { return float64(dropped.Load()) }))
}

func result(err error) string {
	if err != nil {
		return "error"
	}
	return "ok"
}

// Reloaded counts a reload.
func (m *Metrics) Reloaded(err error) {
	m.reloads.WithLabelValues(result(err)).Inc()
	m.stale.Store(&err)
}

// ReloadError returns why the last reload failed, or nil.
func (m *Metrics) ReloadError() error {
	if err := m.stale.Load(); err != nil {
		return *err
	}
	return nil
}

// Server returns the counters of a configured server. The empty name stands for every server that does not exist.
func (m *Metrics) Server(slug string) *Server {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.servers[slug] == nil {
		m.servers[slug] = &Server{
			metrics: m, slug: slug, latency: m.latency.WithLabelValues(slug), Streams: m.streams.WithLabelValues(slug),
			requests: map[requestLabels]prometheus.Counter{},
		}
	}
	return m.servers[slug]
}

// Server is the counters of one server.
type Server struct {
	Streams prometheus.Gauge

	metrics *Metrics
	slug    string
	latency prometheus.Observer

	// Guarded by the lock of metrics.
	requests map[requestLabels]prometheus.Counter
	minutes  *[Minutes]Minute
	health   Health
}

type requestLabels struct {
	method string
	status int
}

// TokenFetched counts a token request.
func (s *Server) TokenFetched(err error) { s.metrics.tokens.WithLabelValues(s.slug, result(err)).Inc() }

// Refused counts a refusal on any route.
func (s *Server) Refused(reason refusal.Reason) {
	s.metrics.refusals.WithLabelValues(s.slug, string(reason)).Inc()
	s.metrics.mu.Lock()
	defer s.metrics.mu.Unlock()
	s.metrics.byReason[reason]++
}

// Observe counts an MCP request. listens marks one whose duration says nothing of the server's speed.
func (s *Server) Observe(c *Call, took time.Duration, listens bool) {
	if !listens {
		s.latency.Observe(took.Seconds())
	}
	m, labels := s.metrics, requestLabels{methodLabel(c.Method), c.Status}
	m.mu.Lock()
	defer m.mu.Unlock()
	counter := s.requests[labels]
	if counter == nil {
		counter = m.requests.WithLabelValues(s.slug, labels.method, strconv.Itoa(c.Status))
		s.requests[labels] = counter
	}
	counter.Inc()
	s.remember(c, listens)
}

// methodLabel keeps callers from choosing label values.
func methodLabel(method string) string {
	switch method {
	case "tools/call", "tools/list", "initialize", "server/discover", "subscriptions/listen", "ping", "prompts/list", "prompts/get",
		"resources/list", "resources/read", "resources/templates/list", "completion/complete", "notifications/initialized", "GET", "DELETE":
		return method
	}
	return "other"
}
