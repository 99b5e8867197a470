package signin

import (
	"context"
	"embed"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/httpapi"
	"github.com/mcpgw/mcpgw/internal/inbound/grants"
	"github.com/mcpgw/mcpgw/internal/pages"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

//go:embed signin.html
var files embed.FS

var (
	signInPage = pages.New(files, nil, "signin.html")
	perAccount = store.Quota{What: "sign-ins to an account", Limit: 10, Window: 5 * time.Minute}
	perAddress = store.Quota{What: "sign-ins from an address", Limit: 30, Window: 5 * time.Minute}
)

// Prompt is a request to sign in.
type Prompt struct {
	Next    string // the page to go on to
	Purpose string // completes "Sign in to …"
	Server  string // whose single sign-on to offer, in place of the global one
}

type signInView struct {
	Prompt
	Token, Username, Error, Provider, Host string
}

// Ask shows the sign-in page.
func (s *Service) Ask(w http.ResponseWriter, r *http.Request, prompt Prompt) error {
	return s.show(w, r, http.StatusOK, signInView{Prompt: prompt})
}

func (s *Service) show(w http.ResponseWriter, r *http.Request, status int, view signInView) error {
	_, view.Host, _ = strings.Cut(s.cfg.PublicURL, "://")
	view.Next, view.Token, view.Provider = localPath(view.Next), s.FormToken(w, r), s.ProviderHost(view.Server)
	return pages.Write(w, status, signInPage, view)
}

func (s *Service) signIn(w http.ResponseWriter, r *http.Request) error {
	ctx := r.Context()
	form, err := s.ReadForm(r)
	if err != nil {
		return err
	}
	prompt := Prompt{Next: localPath(form.Get("next")), Purpose: form.Get("purpose"), Server: form.Get("server")}
	if form.Has("sso") {
		return s.startSSO(w, r, prompt.Server, &flow{Next: prompt.Next})
	}
	login := strings.TrimSpace(form.Get("username"))
	id, how, err := s.check(ctx, login, form.Get("password"))
	if err == nil {
		err = s.start(w, r, *id, how)
	}
	if err == nil {
		return pages.Redirect(w, prompt.Next)
	}
	refused := refusal.From(err)
	if s.auth.Accounts.LooksLikeKey(login) {
		login = ""
	}
	return s.show(w, r, pages.Refuse(w, refused), signInView{Prompt: prompt, Username: login, Error: refused.Description})
}

// check counts a password before it is tried, so that parallel guesses cannot outrun the count, and takes it back on success.
func (s *Service) check(ctx context.Context, login, password string) (id *grants.Identity, how string, err error) {
	address := httpapi.VisitOf(ctx).Address
	// A key is throttled as on any other route, where the failures of others do not lock it out.
	if key := strings.TrimSpace(password); s.auth.Accounts.LooksLikeKey(key) {
		s.auth.Throttle.Slow(ctx, address)
		if id, err = s.byKey(ctx, key); !refusal.Is(err, refusal.BadPassword) {
			return id, "API key", err
		}
		_ = s.auth.Throttle.Failed(ctx, address, err) // it may yet be a password, and is refused as one
	}
	account := ""
	user, err := s.auth.Accounts.UserByLogin(ctx, login)
	if err != nil {
		return nil, "", err
	} else if user != nil {
		account, login = user.Name, user.Name // its name and its email address share one count
	}
	charges := []store.Charge{perAddress.Charge(httpapi.Source(address)), perAccount.Charge(secret.Hash(strings.ToLower(login)))}
	id, err = s.attempt(ctx, charges, func() (*grants.Identity, error) {
		select {
		case s.hashing <- struct{}{}:
			defer func() { <-s.hashing }()
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
		if !user.HasPassword(password) || user.Disabled {
			return nil, wrongPassword(errors.New("no such user, a wrong password, or a disabled user"))
		}
		return &grants.Identity{Person: user.Person(), Password: s.auth.Accounts.PasswordStamp(user)}, nil
	})
	if err != nil {
		// Only the name of a real account is recorded, since people type passwords into the wrong field.
		s.audit.Record(httpapi.Event(ctx, audit.SignInFailed, account, refusal.From(err).Description))
	}
	return id, "password", err
}

func wrongPassword(cause error) error {
	return refusal.New(refusal.BadPassword, "The user name, password or key is not right", cause)
}

func (s *Service) attempt(ctx context.Context, charges []store.Charge, try func() (*grants.Identity, error)) (*grants.Identity, error) {
	exceeded, err := s.db.Backend.Spend(ctx, charges)
	if err != nil {
		return nil, refusal.Store(err)
	}
	if exceeded != nil {
		return nil, refusal.Newf(refusal.TooManyFailures, "There have been too many failed sign-ins; try again in %.0f minute(s)",
			exceeded.Reset.Truncate(time.Minute).Minutes()+1).After(exceeded.Reset)
	}
	id, err := try()
	if err == nil {
		refunds := make([]store.Charge, len(charges))
		for i, charge := range charges {
			charge.Amount, charge.Force = -1, true
			refunds[i] = charge
		}
		_, _ = s.db.Backend.Spend(ctx, refunds) // at worst the attempt stays counted
	}
	return id, err
}

func (s *Service) byKey(ctx context.Context, key string) (*grants.Identity, error) {
	c, err := s.auth.ByKey(ctx, key)
	switch {
	case err != nil && refusal.From(err).Reason.Kind().Status == http.StatusUnauthorized:
		return nil, wrongPassword(err)
	case err != nil:
		return nil, err
	case c.Person.IsService():
		return nil, refusal.Newf(refusal.NoUserToken, "This is a service key; signing in takes a key that belongs to a user")
	}
	return &grants.Identity{Person: c.Person, KeyHash: c.Key.KeySHA256}, nil
}
