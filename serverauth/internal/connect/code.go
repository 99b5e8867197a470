package connect

import (
	"context"
	"crypto/rand"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
	"github.com/mcpgw/mcpgw/serverauth/internal/authtype"
)

const codeLifetime = 10 * time.Minute

// A code has 50 bits, and whoever sent a link to someone else gets this many guesses at it.
var guessesPerPerson = store.Quota{What: "codes tried", Limit: 10, Window: 5 * time.Minute}

// codeID forgives the ways in which people copy a code: case, spaces, and the digits that look like its letters.
func codeID(personID, server, code string) string {
	code = strings.NewReplacer("-", "", " ", "", "0", "O", "1", "I", "8", "B").Replace(strings.ToUpper(strings.TrimSpace(code)))
	return "code/" + secret.Hash(store.ConnectionID(personID, server)+"/"+code)
}

// hold keeps a connection aside, unused, and returns the code that makes it count.
func (s *Service) hold(ctx context.Context, conn *authtype.Connection) (string, error) {
	text := rand.Text()
	code := text[:5] + "-" + text[5:10]
	return code, s.flows().Put(ctx, codeID(conn.Person.ID(), conn.Server, code), &flow{Ready: conn, Expires: time.Now().Add(codeLifetime)})
}

// confirm stores the connection that waits under a code, if it was made for this caller, and reports whether there was one.
func (s *Service) confirm(ctx context.Context, c *caller.Caller, server, code string) (bool, error) {
	if err := guessesPerPerson.Take(ctx, s.DB, c.PersonID); err != nil {
		return false, err
	}
	f, err := s.flows().Take(ctx, codeID(c.PersonID, server, code))
	if f == nil {
		return false, err
	}
	return true, s.save(ctx, c, f.Ready)
}
