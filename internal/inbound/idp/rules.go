package idp

import (
	"fmt"
	"time"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// checkTimes also sets when the token expires, and keeps it from being cached past then.
func (v *Validator) checkTimes(t *Token, now time.Time) error {
	for _, name := range []string{"exp", "nbf", "iat"} {
		if _, ok := t.Claims.Time(name); !ok && t.Claims.Has(name) {
			return invalid(fmt.Errorf("%s is not a number", name))
		}
	}
	tolerance := v.Settings.ClockTolerance.Std()
	notYet := func(name string, at time.Time) error {
		return refusal.New(refusal.NotYetValid, "Token is not yet valid", fmt.Errorf("%s is %s from now", name, at.Sub(now).Round(time.Second)))
	}
	if notBefore, ok := t.Claims.Time("nbf"); ok && now.Add(tolerance).Before(notBefore) {
		return notYet("nbf", notBefore)
	}
	t.Expires, _ = t.Claims.Time("exp")
	limit := "exp"
	if maxAge := v.Settings.MaxTokenAge.Std(); maxAge > 0 {
		issued, ok := t.Claims.Time("iat")
		if !ok {
			return refusal.Newf(refusal.MissingClaims, "Missing required claims: iat")
		}
		if now.Add(tolerance).Before(issued) {
			return notYet("iat", issued)
		}
		if t.Expires.IsZero() || issued.Add(maxAge).Before(t.Expires) {
			t.Expires, limit = issued.Add(maxAge), "maxTokenAge"
		}
	}
	if t.Expires.IsZero() {
		return nil
	}
	if !now.Before(t.Expires.Add(tolerance)) {
		return refusal.New(refusal.Expired, "Token is expired", fmt.Errorf("%s passed %s ago", limit, now.Sub(t.Expires).Round(time.Second)))
	}
	if t.Expires.Before(t.Until) {
		t.Until = t.Expires
	}
	return nil
}

func (v *Validator) checkClaims(set claims.Set) error {
	if issuer := v.Settings.Issuer; issuer != "" {
		if mismatch := (claims.Rules{"iss": {Values: []string{issuer}}}).Check(set); mismatch != nil {
			return refuse(mismatch)
		}
	}
	if missing := set.Missing(v.Settings.RequiredClaims); missing != "" {
		return refusal.Newf(refusal.MissingClaims, "Missing required claims: %s", missing)
	}
	if mismatch := v.Settings.ClaimValues.Check(set); mismatch != nil {
		return refuse(mismatch)
	}
	return nil
}

// refuse gives 401 for a token that was meant for someone else, so that the client gets another, and 403 otherwise.
func refuse(m *claims.Mismatch) error {
	switch {
	case m.Claim == "iss":
		return refusal.New(refusal.WrongIssuer, "JWT validation failed", m)
	case m.Claim == "aud":
		return refusal.New(refusal.WrongAudience, "JWT validation failed", m)
	case m.Overage:
		return refusal.New(refusal.ClaimMismatch, fmt.Sprintf("The claim %q is too large for the token, which has _claim_names in its place", m.Claim), m)
	}
	return refusal.New(refusal.ClaimMismatch, fmt.Sprintf("The claim %q does not have a required value", m.Claim), m)
}
