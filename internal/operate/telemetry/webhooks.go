package telemetry

import (
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
)

// Webhooks exports what became of the events for webhooks. No label names a webhook, since its URL is a secret.
func (m *Metrics) Webhooks(delivered, lost *atomic.Uint64) {
	for result, count := range map[string]*atomic.Uint64{"delivered": delivered, "lost": lost} {
		m.registry.MustRegister(prometheus.NewCounterFunc(prometheus.CounterOpts{
			Name: "mcpgw_webhook_events_total", Help: "Events for webhooks, by whether they were delivered or lost.", ConstLabels: prometheus.Labels{"result": result},
		}, func() float64 { return float64(count.Load()) }))
	}
}
