package grants

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
)

// A pass is the credential with which the console makes a request for a signed-in browser. It is in a header, as any other, so that
// the request is checked again wherever others are. It is good at one server, and never leaves the gateway's replicas.
const passPrefix = "mcpgw-pass."

// PassLifetime is the longest that a request of the console's can last.
const PassLifetime = 5 * time.Minute

func (i *Issuer) passes() secret.Tickets[string] {
	return secret.NewTickets[string](i.db.Keyring, "console pass")
}

// IsPass reports whether text has the form of a pass.
func IsPass(text string) bool { return strings.HasPrefix(text, passPrefix) }

// Pass returns one for the caller of a browser's session.
func (i *Issuer) Pass(browser *caller.Caller, server string) (string, error) {
	ticket, err := i.passes().Issue(browser.GrantID, server, PassLifetime)
	return passPrefix + ticket, err
}

// ByPass returns the rights that the browser behind a pass has now.
func (i *Issuer) ByPass(ctx context.Context, pass, server string) (*caller.Caller, error) {
	id, err := i.passes().Open(strings.TrimPrefix(pass, passPrefix), server)
	if err != nil {
		return nil, refusal.New(refusal.InvalidToken, "Token is not active", err)
	}
	g, err := i.grants.Get(ctx, *id)
	if g == nil || g.Kind != FromBrowser {
		return nil, cmp.Or(err, inactive("its browser has signed out"))
	}
	c, err := i.Resolve(ctx, g)
	if err != nil {
		return nil, err
	}
	return InConsole(c), nil
}

// InConsole returns a browser's caller as servers see it: as the API key that it showed, or else as a sign-in.
func InConsole(browser *caller.Caller) *caller.Caller {
	c := *browser
	if c.InConsole = true; c.Key != nil {
		c.Way = config.AcceptAPIKey
	}
	return &c
}
