package authserver

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/egress"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
)

// builtInNames has the clients that can sign in at a gateway with no way out to the internet, by their documents' URLs.
var builtInNames = map[string]string{
	"https://claude.ai/oauth/claude-code-client-metadata": "Claude Code",
	"https://chatgpt.com/oauth/codex/client.json":         "Codex",
}

// loopbackCallbacks are the redirect URIs of both built-in documents. A code sent there stays on the user's machine.
func loopbackCallbacks() []string {
	return []string{"http://127.0.0.1/callback", "http://localhost/callback"}
}

// isBlocked reports whether the network, and not the host, is why a built-in document seems invalid. Its host is known
// to be public and to serve it, so a private address or another page is a filter's doing.
func isBlocked(id string, err error) bool {
	return builtInNames[id] != "" && (errors.Is(err, egress.ErrRefused) || errors.Is(err, errOtherPage))
}

// retireBuiltIn keeps a built-in document that its host has disowned from standing in during a later outage.
// The mark is a last good copy with no redirect URIs, which the next real copy that a user allows replaces.
func (s *Server) retireBuiltIn(ctx context.Context, id string) error {
	if builtInNames[id] == "" {
		return nil
	}
	mark := &client{ID: id, Origin: documented, Expires: time.Now().AddDate(10, 0, 0)}
	return s.lastGood.Put(context.WithoutCancel(ctx), secret.Hash(id), mark)
}

// standIn returns the copy that serves after a fetch has failed. If there is none, it returns that failure.
func (s *Server) standIn(ctx context.Context, id string, failure error) (*client, error) {
	stored, err := s.lastGood.Get(ctx, secret.Hash(id))
	switch {
	case err != nil:
		return nil, err
	case stored != nil && len(stored.RedirectURIs) > 0:
		return stored, nil
	case stored != nil || builtInNames[id] == "":
		return nil, failure
	}
	m := clientMetadata{ClientID: id, ClientName: builtInNames[id], RedirectURIs: loopbackCallbacks(), AuthMethod: "none"}
	return m.client(documented)
}

// unreachable is the refusal for a document that cannot be fetched.
func unreachable(id string, redirectURIs []string, cause error) error {
	description := "The app's client metadata document cannot be fetched. " + pinAdvice(id, redirectURIs...)
	return refusal.New(refusal.IdPUnavailable, description, cause).After(5 * time.Second)
}

// pinAdvice names the line of the config that makes the document needless. A stranger chooses the values, so they are
// quoted, and their dollar signs cannot name a variable or a file.
func pinAdvice(id string, redirectURIs ...string) string {
	var quoted []string
	for _, uri := range redirectURIs {
		quoted = append(quoted, fmt.Sprintf("%+q", uri))
	}
	line := fmt.Sprintf("- {client_id: %+q, redirect_uris: [%s]}", id, strings.Join(quoted, ", "))
	line = strings.ReplaceAll(line, "$", "$$")
	return "An operator who trusts the app can add the line “" + line + "” under oauth.clients"
}

// callbacksToPin returns the request's redirect URI if it is on loopback or at the document's own host. Anyone can write
// the link, so the page advises no other address.
func callbacksToPin(params url.Values) []string {
	uri := params.Get("redirect_uri")
	back, _ := url.Parse(uri) // CheckRedirectURI parses it too
	if config.CheckRedirectURI(uri) == nil && (back.Scheme == "http" || strings.HasPrefix(params.Get("client_id"), back.Scheme+"://"+back.Host+"/")) {
		return []string{withoutLoopbackPort(uri)}
	}
	return loopbackCallbacks()
}
