package authtype

import (
	"context"
	"fmt"
	"net/http"

	"github.com/mcpgw/mcpgw/internal/caller"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// static is auth_type headers, and also none, which has no headers.
type static struct {
	server     *config.Server
	credential Credential
}

func newStatic(s *config.Server) *static {
	headers := http.Header{}
	for name, value := range s.Headers {
		headers[name] = []string{value}
	}
	return &static{s, Credential{headers: headers}}
}

func (s *static) Credential(context.Context, *caller.Caller) (*Credential, error) {
	return &s.credential, nil
}

func (s *static) Challenged(_ context.Context, _ *caller.Caller, _ *Credential, challenge *Challenge, _ bool) error {
	if s.server.AuthType == config.AuthNone && s.server.Identity == nil && len(s.server.PassthroughHeaders) == 0 {
		return refusal.New(refusal.UpstreamAuth,
			fmt.Sprintf("The server %q wants a credential, and the gateway has none for it; set its auth_type", s.server.Slug), challenge)
	}
	return refused(s.server.Slug, challenge)
}

func (*static) Close() {}
