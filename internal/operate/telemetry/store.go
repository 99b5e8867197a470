package telemetry

import (
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/mcpgw/mcpgw/internal/store"
)

// storeHealth is what is known against the store.
type storeHealth struct {
	riskGauge *prometheus.GaugeVec
	losses    prometheus.Counter
	risks     atomic.Pointer[[]store.Risk]
	lostAt    atomic.Pointer[time.Time]
}

func (h *storeHealth) register(registry *prometheus.Registry) {
	h.riskGauge = prometheus.NewGaugeVec(prometheus.GaugeOpts{Name: "mcpgw_store_risk", Help: "1 for each way in which Redis may lose or evict what was written."}, []string{"kind"})
	h.losses = prometheus.NewCounter(prometheus.CounterOpts{Name: "mcpgw_store_losses_total", Help: "Times that Redis was found to have lost data."})
	registry.MustRegister(h.riskGauge, h.losses)
	h.SetRisks(nil)
}

// SetRisks replaces the risks that are known.
func (h *storeHealth) SetRisks(risks []store.Risk) {
	h.risks.Store(&risks)
	h.riskGauge.Reset()
	for _, risk := range risks {
		h.riskGauge.WithLabelValues(risk.Kind).Set(1)
	}
}

// Risks returns what SetRisks was given last.
func (h *storeHealth) Risks() []store.Risk { return *h.risks.Load() }

// StoreLost counts a loss.
func (h *storeHealth) StoreLost() {
	h.losses.Inc()
	h.lostAt.Store(new(time.Now()))
}

// LostAt returns when this replica last found a loss, or nil.
func (h *storeHealth) LostAt() *time.Time { return h.lostAt.Load() }
