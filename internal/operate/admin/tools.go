package admin

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/mcpgw/mcpgw/internal/access/pins"
	"github.com/mcpgw/mcpgw/internal/config"
)

// Tool describes a tool of a server with pin_tools.
type Tool struct {
	Server string    `json:"server"`
	Name   string    `json:"name"`
	Status string    `json:"status"` // approved, changed or added
	Hidden bool      `json:"hidden"` // from callers, until it is approved
	Digest string    `json:"digest"` // of the version that waits, or else of the approved one
	Seen   time.Time `json:"seen"`
	Diff   []string  `json:"diff,omitempty"`
}

func (t Tool) id() string { return t.Server + " " + t.Name }

// Tools lists the pinned tools of one server, or of all. With pending, it lists only those that wait for approval.
func (s *Service) Tools(ctx context.Context, _ *Reach, server string, pending bool, p Paging) (*Page[Tool], error) {
	if server != "" && s.Config.Servers[server] == nil {
		return nil, notFound("server", server)
	}
	var tools []Tool
	for _, slug := range slices.Sorted(maps.Keys(s.Config.Servers)) {
		mode := s.Config.Servers[slug].PinTools
		if mode == config.PinOff || server != "" && slug != server || len(tools) > p.Limit {
			continue
		}
		record, err := s.Pins.Get(ctx, slug)
		if err != nil {
			return nil, err
		} else if record == nil {
			continue
		}
		names := slices.Collect(maps.Keys(record.Pending))
		if !pending {
			names = slices.AppendSeq(names, maps.Keys(record.Approved))
		}
		slices.Sort(names)
		for _, name := range slices.Compact(names) {
			if t := (Tool{Server: slug, Name: name}); t.id() > p.After && len(tools) <= p.Limit {
				tools = append(tools, t.describe(record.Approved[name], record.Pending[name], mode))
			}
		}
	}
	return pageOf(tools, p, Tool.id), nil
}

func (t Tool) describe(approved, pending *pins.Version, mode string) Tool {
	if pending == nil {
		t.Status, t.Digest, t.Seen = "approved", approved.Digest, approved.Seen
		return t
	}
	t.Status, t.Hidden, t.Digest, t.Seen, t.Diff = "changed", mode == config.PinBlock, pending.Digest, pending.Seen, pins.Diff(approved, pending)
	if approved == nil {
		t.Status = "added"
	}
	return t
}

// Approval names the tool to approve. With a digest, it is approved only if it has not changed again.
type Approval struct {
	Server string `json:"server"`
	Name   string `json:"name"`
	Digest string `json:"digest,omitempty"`
}

// ApproveTool accepts a changed or added tool.
func (s *Service) ApproveTool(ctx context.Context, _ *Reach, a *Approval) (*Done, error) {
	if s.Config.Servers[a.Server] == nil {
		return nil, notFound("server", a.Server)
	}
	if err := s.Pins.Approve(ctx, a.Server, a.Name, a.Digest); err != nil {
		return nil, err
	}
	s.record(ctx, "tool_approved", a.Server+"/"+a.Name, "", a.Digest)
	return &Done{"The tool is approved."}, nil
}

// ResetTools forgets a server's pins.
func (s *Service) ResetTools(ctx context.Context, _ *Reach, server string) (*Done, error) {
	if s.Config.Servers[server] == nil {
		return nil, notFound("server", server)
	}
	if err := s.Pins.Reset(ctx, server); err != nil {
		return nil, err
	}
	s.record(ctx, "tools_reset", server, "", "")
	return &Done{"The server's next list of tools is approved as it is."}, nil
}
