package connect

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/mcp/relay"
	"github.com/mcpgw/mcpgw/internal/pages"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/serverauth/internal/authtype"
)

// This file is the page on which a person gives their own secrets. They never pass through a client or its model.

var secretsPage = pages.New(files, nil, "secrets.html")

type secretsView struct {
	askView
	Fields []field
	Error  string
}

type field struct{ Name, Label, HelpURL string }

func (s *Service) showSecrets(w http.ResponseWriter, status int, view secretsView) error {
	settings := view.Server
	if u, err := url.Parse(settings.URL); err == nil {
		view.Host = u.Host
	}
	for _, name := range slices.Sorted(maps.Keys(settings.UserSecrets)) {
		view.Fields = append(view.Fields, field{name, cmp.Or(settings.UserSecrets[name].Label, name), settings.UserSecrets[name].HelpURL})
	}
	return pages.Write(w, status, secretsPage, view)
}

// takeSecrets shows the form again, empty, if the values are refused. who is nil if the browser is not signed in.
func (s *Service) takeSecrets(w http.ResponseWriter, r *http.Request, source *authtype.Secrets, l *link, who *caller.Caller, form url.Values) error {
	holder := l.Person.ID()
	if who != nil {
		holder = who.Holder()
	}
	conn, err := source.Read(l.Person, form.Get)
	if err == nil {
		err = flowsPerPerson.Take(r.Context(), s.DB, holder)
	}
	if err == nil {
		err = s.keep(w, r, l, who, conn)
	}
	if err == nil {
		return nil
	}
	refused := refusal.From(err)
	return s.showSecrets(w, pages.Refuse(w, refused), secretsView{askView: s.askView(w, r, l, who == nil), Error: refused.Description + "."})
}

// try has the server list its tools with the values. What the server says is not passed on, since it may quote them.
func (s *Service) try(ctx context.Context, c *caller.Caller, conn *authtype.Connection) error {
	if err := s.Switches.Check(c, conn.Server, ""); err != nil {
		return err
	}
	err := s.Try(ctx, c, s.Config.Servers[conn.Server].With(conn.Secrets))
	if err == nil {
		return nil
	}
	reason, status := refusal.From(err).Reason, relay.StatusOf(err)
	cause := fmt.Errorf("the trial ended with %s", reason)
	if reason == refusal.UpstreamUnreachable || reason == refusal.UpstreamTimeout || reason == refusal.Busy || status >= 500 {
		return refusal.New(refusal.UpstreamUnreachable, fmt.Sprintf("The server %q could not be asked, so nothing is saved; try again later", conn.Server), cause)
	}
	return refusal.New(refusal.BadRequest, fmt.Sprintf("The server %q did not accept what you gave, so nothing is saved", conn.Server), cause)
}
