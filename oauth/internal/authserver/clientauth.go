package authserver

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/egress"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/oauthclient"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

const maxAssertionLife = time.Hour + time.Minute

// assertionsPerAddress bounds the keys that a stranger can have fetched, and the jtis that one can have stored.
var assertionsPerAddress = store.Quota{What: "client assertions from this address", Limit: 600, Window: time.Minute}

func authMethods() []string {
	return []string{"none", "client_secret_basic", "client_secret_post", "private_key_jwt"}
}

// readRequest reads the form of a back-channel request, in which no parameter but resource may be repeated.
func readRequest(r *http.Request) (url.Values, error) {
	form, err := httpapi.ReadForm(r)
	if err != nil {
		return nil, err
	}
	return form, checkRepeats(form)
}

func checkRepeats(params url.Values) error {
	for name, values := range params {
		if len(values) > 1 && name != "resource" {
			return fail("invalid_request", "The parameter %.40s is repeated", name)
		}
	}
	return nil
}

// authenticate finds the client of a back-channel request. fallbackID stands in if the request names none.
func (s *Server) authenticate(r *http.Request, form url.Values, fallbackID string) (*client, error) {
	ctx := r.Context()
	address := httpapi.VisitOf(ctx).Address
	s.auth.Throttle.Slow(ctx, address)
	c, err := s.checkClient(r, form, fallbackID)
	if err != nil {
		return nil, s.auth.Throttle.Failed(ctx, address, err)
	}
	return c, nil
}

func (s *Server) checkClient(r *http.Request, form url.Values, fallbackID string) (*client, error) {
	id, secrets := form.Get("client_id"), []string{form.Get("client_secret")}
	if user, password, ok := r.BasicAuth(); ok {
		// RFC 6749 has both parts form-encoded, and many clients skip that.
		decodedUser, _ := url.QueryUnescape(user)
		decodedPassword, _ := url.QueryUnescape(password)
		if id != "" && id != user && id != decodedUser {
			return nil, invalidClient(errors.New("the request names two clients"))
		}
		id, secrets = cmp.Or(id, decodedUser, user), []string{password, decodedPassword}
	}
	assertion, _ := jose.Parse(form.Get("client_assertion"))
	if assertion != nil {
		id = cmp.Or(id, assertion.Claims.String("sub"))
	}
	c, err := s.client(r.Context(), cmp.Or(id, fallbackID))
	switch {
	case err != nil:
		return nil, err
	case assertion != nil && form.Get("client_assertion_type") == oauthclient.AssertionType:
		return c, s.checkAssertion(r, c, assertion)
	case c.Public:
		return c, nil
	case c.SecretHash != "" && slices.ContainsFunc(secrets, func(sent string) bool { return secret.Equal(secret.Hash(sent), c.SecretHash) }):
		return c, nil
	}
	return nil, invalidClient(errors.New("the client's secret or assertion is missing or wrong"))
}

// checkAssertion verifies private_key_jwt (RFC 7523). Each assertion is good once.
func (s *Server) checkAssertion(r *http.Request, c *client, t *jose.Token) error {
	ctx := r.Context()
	if c.Origin != configured {
		if err := assertionsPerAddress.Take(ctx, s.db, httpapi.Source(httpapi.VisitOf(ctx).Address)); err != nil {
			return err
		}
	}
	if err := s.verifyWithClientKeys(ctx, c, t); errors.Is(err, jose.ErrUnavailable) {
		return refusal.New(refusal.IdPUnavailable, "The client's keys cannot be fetched", err)
	} else if err != nil {
		return invalidClient(err)
	}
	base, set := s.cfg.PublicURL, t.Claims
	expires, _ := set.Time("exp")
	notBefore, _ := set.Time("nbf")
	switch life := time.Until(expires); {
	case set.String("iss") != c.ID || set.String("sub") != c.ID:
		return invalidClient(errors.New("the assertion's iss and sub must be the client id"))
	case !slices.ContainsFunc(set.Strings("aud"), func(aud string) bool {
		return slices.Contains([]string{base, base + "/oauth/token", base + r.URL.Path}, strings.TrimSuffix(aud, "/"))
	}):
		return invalidClient(errors.New("the assertion is for another audience"))
	case life <= 0 || life > maxAssertionLife || time.Until(notBefore) > time.Minute || set.String("jti") == "":
		return invalidClient(errors.New("the assertion needs a jti, and must be valid now and for at most an hour"))
	}
	first, err := store.NewTable[spent](s.db, store.Codes).Create(ctx, "assertion/"+secret.Hash(secret.Hash(c.ID)+set.String("jti")), &spent{expires})
	if err == nil && !first {
		err = invalidClient(errors.New("the assertion was used before"))
	}
	return err
}

type spent struct {
	Until time.Time `json:"until"`
}

func (s *spent) Expiry() time.Time { return s.Until }

func (s *Server) verifyWithClientKeys(ctx context.Context, c *client, t *jose.Token) error {
	if c.JWKS != nil {
		keys, err := jose.ParseKeys(c.JWKS)
		if err != nil {
			return err
		}
		return t.Verify(keys, jose.PublicKeyAlgorithms())
	}
	if c.JWKSURI == "" {
		return errors.New("the client has no keys")
	}
	name := string(c.Origin) + " " + c.JWKSURI
	keys, ok := s.clientKeys.Get(name)
	if !ok {
		keys = jose.NewRemoteKeys(func(ctx context.Context) ([]byte, error) {
			if c.Origin != configured {
				return s.strangers.Get(ctx, c.JWKSURI)
			}
			trusting := egress.New(egress.Options{Hosts: s.cfg.TrustedHosts, URLs: []string{c.JWKSURI}})
			defer trusting.Close()
			return trusting.Get(ctx, c.JWKSURI)
		}, time.Hour)
		s.clientKeys.Add(name, keys)
	}
	return keys.Verify(ctx, t, jose.PublicKeyAlgorithms())
}
