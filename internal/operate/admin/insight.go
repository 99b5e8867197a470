package admin

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/access/limits"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/inbound/accounts"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/store"
)

// Server describes a server's health, as this replica has seen it. Minutes is left out for a caller who sees only a part
// of the gateway, since it counts other workspaces' calls too.
type Server struct {
	Name      string             `json:"name"`
	Transport string             `json:"transport"`
	AuthType  string             `json:"auth_type"`
	Disabled  bool               `json:"disabled,omitzero"`
	Health    telemetry.Health   `json:"health"`
	Minutes   []telemetry.Minute `json:"minutes,omitempty"`
}

// Servers lists the servers by name.
func (s *Service) Servers(_ context.Context, r *Reach, p Paging) (*Page[*Server], error) {
	var all []*Server
	for _, slug := range slices.Sorted(maps.Keys(s.Config.Servers)) {
		if settings := s.Config.Servers[slug]; r.serves(settings) {
			all = append(all, &Server{Name: slug, Transport: settings.Transport, AuthType: settings.AuthType, Disabled: settings.Disabled})
		}
	}
	page := pageFrom(all, p, func(server *Server) string { return server.Name })
	for _, server := range page.Items {
		if server.Health, server.Minutes = s.Metrics.Server(server.Name).History(); !r.Whole {
			server.Minutes = nil
		}
	}
	return page, nil
}

// RefusalCount is how often this replica has refused for one reason.
type RefusalCount struct {
	Reason refusal.Reason `json:"reason"`
	Count  int            `json:"count"`
	Remedy string         `json:"remedy"`
}

// Refusals lists the reasons that have occurred, the most frequent first.
func (s *Service) Refusals(context.Context, *Reach) (*Page[RefusalCount], error) {
	page := &Page[RefusalCount]{}
	for reason, count := range s.Metrics.Refusals() {
		page.Items = append(page.Items, RefusalCount{reason, count, reason.Kind().Remedy})
	}
	slices.SortFunc(page.Items, func(a, b RefusalCount) int { return cmp.Or(b.Count-a.Count, cmp.Compare(a.Reason, b.Reason)) })
	return page, nil
}

// Usage is one counter against its limit.
type Usage struct {
	ID        string    `json:"id"`
	Owner     string    `json:"owner"` // workspace/NAME or key/NAME
	Limit     string    `json:"limit"`
	Group     string    `json:"group,omitempty"`
	Used      float64   `json:"used"`
	Allowed   float64   `json:"allowed"`
	ResetsAt  time.Time `json:"resets_at,omitzero"`
	Workspace string    `json:"workspace"`
}

// Usage lists the limits of workspaces and keys with what has been spent.
func (s *Service) Usage(ctx context.Context, r *Reach, p Paging) (*Page[Usage], error) {
	counters, err := s.Auth.DB.Backend.Counters(ctx, "")
	if err != nil {
		return nil, refusal.Store(err)
	}
	keys, err := s.Auth.Accounts.Keys(ctx, "", 0, func(k *accounts.Key) bool { return r.hasKey(k) && len(k.RateLimits)+len(k.UsageLimits) > 0 })
	var all []Usage
	add := func(owner, account, workspace string, lists map[string][]config.Limit) {
		for list, entries := range lists {
			for i := range entries {
				all = append(all, usageOf(owner, account, workspace, list, &entries[i], counters)...)
			}
		}
	}
	for name, w := range s.Config.Workspaces {
		if r.covers(name) {
			add("workspace/"+name, "workspace/"+name, name, map[string][]config.Limit{"rate_limits": w.RateLimits, "usage_limits": w.UsageLimits, "policies": w.Policies})
		}
	}
	for _, k := range keys {
		add("key/"+k.Name, k.AccountID(), k.Workspace, map[string][]config.Limit{"rate_limits": k.RateLimits, "usage_limits": k.UsageLimits})
	}
	slices.SortFunc(all, func(a, b Usage) int { return cmp.Or(cmp.Compare(a.ID, b.ID), cmp.Compare(a.Allowed, b.Allowed)) })
	all = slices.CompactFunc(all, func(a, b Usage) bool { return a.ID == b.ID })
	return pageFrom(all, p, func(u Usage) string { return u.ID }), err
}

// usageOf returns a row for each of a limit's counters, which are in the order of their ids, or one empty row if it has none.
func usageOf(owner, account, workspace, list string, m *config.Limit, counters []store.Counter) []Usage {
	if !m.Active() {
		return nil
	}
	unused := Usage{ID: limits.CounterPrefix(account, list, m), Owner: owner, Limit: limits.Describe(m), Allowed: *cmp.Or(m.Value, m.CreditLimit), Workspace: workspace}
	var rows []Usage
	first, _ := slices.BinarySearchFunc(counters, unused.ID, func(c store.Counter, id string) int { return cmp.Compare(c.ID, id) })
	for _, c := range counters[first:] {
		group, ok := strings.CutPrefix(c.ID, unused.ID)
		if !ok {
			break
		}
		row := unused
		row.ID, row.Group, row.Used, row.ResetsAt = c.ID, strings.TrimSuffix(group, ";"), c.Used, c.Expires
		rows = append(rows, row)
	}
	if rows == nil {
		return []Usage{unused}
	}
	return rows
}

// Workspace describes a workspace.
type Workspace struct {
	config.Workspace
	Name    string   `json:"name"`
	Servers []string `json:"servers"`
}

// Workspace describes one workspace.
func (s *Service) Workspace(_ context.Context, r *Reach, name string) (*Workspace, error) {
	if s.Config.Workspaces[name] == nil || !r.covers(name) {
		return nil, notFound("workspace", name)
	}
	servers := slices.DeleteFunc(slices.Sorted(maps.Keys(s.Config.Servers)), func(slug string) bool { return !s.Config.Servers[slug].Serves(name) })
	return &Workspace{*s.Config.Workspaces[name], name, servers}, nil
}

// Workspaces lists the workspaces by name.
func (s *Service) Workspaces(ctx context.Context, r *Reach, p Paging) (*Page[*Workspace], error) {
	var all []*Workspace
	for _, name := range slices.Sorted(maps.Keys(s.Config.Workspaces)) {
		if w, err := s.Workspace(ctx, r, name); err == nil {
			all = append(all, w)
		}
	}
	return pageFrom(all, p, func(w *Workspace) string { return w.Name }), nil
}

// NamedConfig describes one of an organisation's configs.
type NamedConfig struct {
	config.NamedConfig
	ID           string `json:"id"`
	Organisation string `json:"organisation"`
}

func (s *Service) configs(r *Reach) []*NamedConfig {
	var all []*NamedConfig
	for name, org := range s.Config.Organisations {
		for id, named := range org.Configs {
			if r.Whole || name == r.caller.Organisation {
				all = append(all, &NamedConfig{*named, id, name})
			}
		}
	}
	slices.SortFunc(all, func(a, b *NamedConfig) int { return cmp.Compare(a.path(), b.path()) })
	return all
}

func (c *NamedConfig) path() string { return c.Organisation + "/" + c.ID }

// Configs lists the named configs.
func (s *Service) Configs(_ context.Context, r *Reach, p Paging) (*Page[*NamedConfig], error) {
	return pageFrom(s.configs(r), p, (*NamedConfig).path), nil
}

// NamedConfig describes one named config.
func (s *Service) NamedConfig(_ context.Context, r *Reach, organisation, id string) (*NamedConfig, error) {
	for _, c := range s.configs(r) {
		if c.Organisation == organisation && c.ID == id {
			return c, nil
		}
	}
	return nil, notFound("config", id)
}
