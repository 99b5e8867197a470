package policy

import (
	"cmp"
	"maps"
	"net/http"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// Settings are what holds for one caller's request to one server.
type Settings struct {
	Tools    Tools
	Items    Items
	Metadata map[string]string
	Timeout  time.Duration
}

// SettingsFor joins the settings of the server, the key, the named config in force and the request's headers.
func SettingsFor(cfg *config.Config, s *config.Server, who *caller.Caller, h http.Header) (Settings, error) {
	metadata, err := headerMetadata(h)
	settings := Settings{Tools: Tools{Server: s.Tools, Key: who.Tools, Claims: who.Claims}, Items: Items{s.Prompts, s.Resources, who.Claims}, Timeout: s.Timeout.Std()}
	// What the operator or the provider says wins over what the caller says.
	if named := namedConfig(cfg, who, h); named != nil {
		settings.Tools.Config, settings.Timeout, metadata = named.Tools, cmp.Or(named.Timeout.Std(), settings.Timeout), merge(metadata, named.Metadata)
	}
	settings.Metadata = merge(metadata, who.Defaults.Metadata)
	return settings, err
}

// namedConfig returns the config in force, or nil. An id that the organisation lacks is passed over.
func namedConfig(cfg *config.Config, who *caller.Caller, h http.Header) *config.NamedConfig {
	configs, workspace := cfg.Organisations[who.Organisation].Configs, cfg.Workspaces[who.Workspace]
	if len(configs) == 0 {
		return nil
	}
	if named := configs[h.Get("X-Portkey-Config")]; named != nil && workspace.AllowConfigOverride {
		return named
	}
	return cmp.Or(configs[who.Defaults.ConfigID], configs[workspace.DefaultConfig])
}

func merge(base, over map[string]string) map[string]string {
	if len(base) == 0 {
		return over
	}
	merged := maps.Clone(base)
	maps.Copy(merged, over)
	return merged
}

func headerMetadata(h http.Header) (map[string]string, error) {
	values := h["X-Portkey-Metadata"]
	if len(values) == 0 {
		return nil, nil
	}
	set, err := claims.Parse([]byte(values[0]))
	if err != nil || len(values[0]) > 4096 {
		return nil, refusal.Newf(refusal.BadRequest, "x-portkey-metadata must be a JSON object of up to 4096 bytes")
	}
	return set.Texts(), nil
}
