package config

// Webhook is a URL that is told of audit events.
type Webhook struct {
	URL    string   `json:"url"`
	Secret string   `json:"secret"`
	Events []string `json:"events"`
}

func (l *loader) checkWebhooks() {
	for i, hook := range l.cfg.Webhooks {
		l.required(index("webhooks", i)+"/url", hook.URL)
		l.url(index("webhooks", i)+"/url", hook.URL, true)
	}
}
