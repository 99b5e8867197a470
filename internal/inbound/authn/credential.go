package authn

import (
	"net/http"
	"strings"

	"github.com/mcpgw/mcpgw/internal/refusal"
)

const keyHeader = "X-Portkey-Api-Key"

// headerCredential returns the credential in one header, or "". "Bearer " is optional except in Authorization.
func headerCredential(h http.Header, name string) (string, error) {
	values := h.Values(name)
	if len(values) == 0 {
		return "", nil
	}
	value := values[0]
	scheme, rest, hasScheme := strings.Cut(value, " ")
	bearer := hasScheme && strings.EqualFold(scheme, "Bearer")
	if bearer {
		value = strings.TrimLeft(rest, " ")
	}
	if len(values) > 1 || value == "" || strings.IndexByte(value, ' ') >= 0 || !bearer && isAuthorization(name) {
		return "", refusal.Newf(refusal.MalformedCredential, "Invalid authorization header format")
	}
	return value, nil
}

func isAuthorization(name string) bool { return strings.EqualFold(name, "Authorization") }

// Credential returns the gateway credential of a request, or "".
func Credential(h http.Header) (string, error) {
	if _, present := h[keyHeader]; present {
		return headerCredential(h, keyHeader)
	}
	return headerCredential(h, "Authorization")
}
