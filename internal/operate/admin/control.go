package admin

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/access/switches"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/rights"
)

// SwitchChange names a kill switch.
type SwitchChange struct {
	Scope  string `json:"scope"`
	Name   string `json:"name,omitempty"`
	Reason string `json:"reason,omitempty"`
}

// Switches lists the kill switches that are on.
func (s *Service) Switches(_ context.Context, _ *Reach, p Paging) (*Page[switches.Switch], error) {
	return pageFrom(s.Board.List(), p, func(sw switches.Switch) string { return sw.ID() }), nil
}

func (r *Reach) maySwitch(c *SwitchChange) error {
	if !slices.Contains(switches.Scopes(), c.Scope) {
		return refusal.Newf(refusal.BadRequest, "scope must be one of %s", strings.Join(switches.Scopes(), ", "))
	}
	if (c.Name == "") != (c.Scope == switches.All) || len(c.Name) > 256 || len(c.Reason) > 500 {
		return refusal.Newf(refusal.BadRequest, "Every scope but all needs a name, of up to 256 bytes; a reason has up to 500")
	}
	if r.Whole || c.Scope == switches.Organisation && c.Name == r.Organisation || c.Scope == switches.Workspace && r.covers(c.Name) {
		return nil
	}
	return rights.ErrConfined()
}

// filedUnder returns the workspace whose readers may see the audit event of a switch, or "" for gateway-wide readers alone.
func (r *Reach) filedUnder(sw *switches.Switch) string {
	if sw.Scope == switches.Workspace {
		return sw.Name
	} else if r.Whole {
		return ""
	}
	return r.caller.Workspace
}

// Throw turns a kill switch on. A name that the config lacks is refused, since in an emergency a typo must not pass for success.
func (s *Service) Throw(ctx context.Context, r *Reach, c *SwitchChange) (*switches.Switch, error) {
	if err := r.maySwitch(c); err != nil {
		return nil, err
	}
	if known, checked := map[string]bool{
		switches.Organisation: s.Config.Organisations[c.Name] != nil, switches.Workspace: s.Config.Workspaces[c.Name] != nil,
		switches.Server: s.Config.Servers[c.Name] != nil,
	}[c.Scope]; checked && !known {
		return nil, notFound(c.Scope, c.Name)
	}
	sw := &switches.Switch{Scope: c.Scope, Name: c.Name, Reason: c.Reason, By: r.caller.Name, At: time.Now().UTC()}
	if !r.Whole && slices.ContainsFunc(s.Board.List(), func(on switches.Switch) bool { return on.ID() == sw.ID() }) {
		return sw, nil // it is on already, and may bear the operator's name and reason
	}
	if c.Scope == switches.User {
		var err error
		if sw.Also, err = s.withEmail(ctx, c.Name); err != nil {
			return nil, err
		}
	}
	return sw, s.throw(ctx, r, sw)
}

func (s *Service) throw(ctx context.Context, r *Reach, sw *switches.Switch) error {
	if err := s.Board.Throw(ctx, sw); err != nil {
		return err
	}
	s.record(ctx, "kill_switch_on", strings.TrimSuffix(sw.ID(), "/"), r.filedUnder(sw), sw.Reason)
	return nil
}

// withEmail returns the subjects of the local users, and of the people who are signed in, who have an email address.
func (s *Service) withEmail(ctx context.Context, address string) (subjects []string, err error) {
	if !strings.Contains(address, "@") {
		return nil, nil
	}
	is, users, usersErr := s.goingBy(ctx, address)
	signIns, err := s.Auth.Grants.List(ctx, "", "", 0, is)
	for _, u := range users {
		subjects = append(subjects, u.Name)
	}
	for _, g := range signIns {
		subjects = append(subjects, g.Person.Subject)
	}
	slices.Sort(subjects)
	return slices.Compact(subjects), cmp.Or(usersErr, err)
}

// Lift turns a kill switch off. A caller who is confined to an organisation cannot, as the switch may be the operator's.
func (s *Service) Lift(ctx context.Context, r *Reach, c *SwitchChange) (*Done, error) {
	if err := r.maySwitch(c); err != nil {
		return nil, err
	}
	if !r.Whole {
		return nil, rights.ErrConfined()
	}
	sw := &switches.Switch{Scope: c.Scope, Name: c.Name}
	if err := s.Board.Lift(ctx, sw); err != nil {
		return nil, err
	}
	s.record(ctx, "kill_switch_off", strings.TrimSuffix(sw.ID(), "/"), r.filedUnder(sw), "")
	return &Done{"The kill switch is off."}, nil
}

// SigningKey describes a key that signs identity JWTs.
type SigningKey struct {
	ID             string    `json:"kid"`
	Status         string    `json:"status"` // next, signing or retiring
	SignsFrom      time.Time `json:"signs_from,omitzero"`
	PublishedUntil time.Time `json:"published_until,omitzero"`
}

// SigningKeys lists the published keys, oldest first. There are too few for a second page.
func (s *Service) SigningKeys(context.Context, *Reach) (*Page[SigningKey], error) {
	keys, signing := s.Signer.Keys()
	page := &Page[SigningKey]{}
	for _, k := range keys {
		status := "retiring"
		if k.ID == signing {
			status = "signing"
		} else if k.SignsFrom.After(time.Now()) {
			status = "next"
		}
		page.Items = append(page.Items, SigningKey{k.ID, status, k.SignsFrom, k.PublishedUntil})
	}
	return page, nil
}

// Rotation says how to replace the signing key.
type Rotation struct {
	// Delay is how long the new key is published before it signs. It defaults to twice the time for which verifiers may cache the keys.
	Delay *config.Duration `json:"delay,omitzero"`
	// Compromised withdraws the old keys at once, and with them the JWTs that they signed.
	Compromised bool `json:"compromised,omitzero"`
}

// RotateSigningKey publishes a new key, and keeps the old one until its last JWT has expired.
func (s *Service) RotateSigningKey(ctx context.Context, r *Reach, how *Rotation) (*Page[SigningKey], error) {
	delay, keep := 2*s.Signer.PublishedFor(), time.Duration(0)
	for _, server := range s.Config.Servers {
		if server.Identity != nil {
			keep = max(keep, server.Identity.JWTExpirySeconds.Std())
		}
	}
	if keep += time.Minute; how.Delay != nil { // the minute is for clocks, and for replicas that hear late
		delay = how.Delay.Std()
	}
	detail := "the new key signs in " + delay.String()
	if how.Compromised {
		delay, keep, detail = 0, 0, "the old keys are withdrawn at once"
	}
	if err := s.Signer.Rotate(ctx, delay, keep); err != nil {
		return nil, err
	}
	s.record(ctx, "signing_key_rotated", "", "", detail)
	return s.SigningKeys(ctx, r)
}
