package gateway

import (
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/webhook"
)

// startWebhooks has each audit event sent to the webhooks that want it.
func (g *Gateway) startWebhooks(cfg *config.Config) {
	g.webhooks = webhook.NewSender(g.log)
	g.webhooks.Configure(cfg.Webhooks)
	g.recorder.Metrics.Webhooks(&g.webhooks.Delivered, &g.webhooks.Lost)
	g.audit.Notify(g.webhooks.Send)
}
