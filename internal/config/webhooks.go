package config

import (
	"encoding/base64"
	"slices"
	"strings"
)

// Webhook is a URL that is told of audit events.
type Webhook struct {
	URL    string   `json:"url" config:"url"` // where the events are posted
	Secret string   `json:"secret"`           // the key that signs them, as whsec_ and base64
	Events []string `json:"events"`           // the types of event to send; absent: all

	Key []byte `json:"-"` // what Secret encodes
}

// Wants reports whether the webhook is told of events of this type.
func (w *Webhook) Wants(eventType string) bool {
	return len(w.Events) == 0 || slices.Contains(w.Events, eventType)
}

// EventTypes returns the type of every audit event.
func EventTypes() []string {
	return []string{
		"approval_requested", "approval_allowed", "approval_denied", "approval_used", "rule_matched",
		"credential_refused", "sign_in_failed", "signed_in", "consent_given", "token_revoked", "connected", "disconnected", "client_reset",
		"key_created", "key_rotated", "key_revoked", "user_created", "user_updated", "user_deleted",
		"kill_switch_on", "kill_switch_off", "tools_pinned", "tools_reset", "tool_added", "tool_changed", "tool_approved",
		"config_reloaded", "signing_key_rotated", "backup_made", "backup_restored", "store_emptied", "events_dropped", "payload_read", "person_cut_off",
	}
}

const shortestWebhookKey = 16

func (l *loader) checkWebhooks() {
	for i := range l.cfg.Webhooks {
		hook, path := &l.cfg.Webhooks[i], index("webhooks", i)
		if hook.URL == "" {
			l.errorf(path+"/url", "a webhook needs url")
		}
		l.url(path+"/url", hook.URL, true)
		var err error
		if hook.Key, err = base64.StdEncoding.DecodeString(strings.TrimPrefix(hook.Secret, "whsec_")); err != nil || len(hook.Key) < shortestWebhookKey {
			l.errorf(path+"/secret", "a webhook needs a secret of whsec_ and at least %d bytes in base64; make one with: echo whsec_$(openssl rand -base64 32)", shortestWebhookKey)
		}
		for j, name := range hook.Events {
			if hook.Events[j] = events.spell(name); !events.has(hook.Events[j]) {
				l.errorf(index(path+"/events", j), "there is no event named %q%s", name, suggest(name, EventTypes()))
			}
		}
	}
}
