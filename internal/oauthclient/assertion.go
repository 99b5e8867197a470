package oauthclient

import (
	"cmp"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha1"
	"crypto/sha256"
	"encoding/base64"
	"net/url"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/jose"
)

// AssertionType is the client_assertion_type of private_key_jwt.
const AssertionType = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"

func (c *Client) isEntra() bool {
	return strings.HasSuffix(c.Server.TokenEndpoint, "/oauth2/v2.0/token")
}

// addAssertion authenticates a request to endpoint by private_key_jwt.
func (c *Client) addAssertion(form url.Values, endpoint string) error {
	key, err := jose.ParsePrivateKey(c.Auth.PrivateKey)
	if err != nil {
		return err
	}
	header, payload, now := claims.Set{}, claims.Set{}, time.Now()
	header.Put("kid", c.Auth.PrivateKeyID)
	audience := cmp.Or(c.Server.Issuer, c.Server.TokenEndpoint)
	if c.Auth.AssertionAudience == config.AudienceTokenEndpoint || c.Auth.AssertionAudience == "" && c.isEntra() {
		audience = endpoint
	}
	if der := jose.CertificateOf(key, cmp.Or(c.Auth.Certificate, c.Auth.PrivateKey)); der != nil {
		old, current := sha1.Sum(der), sha256.Sum256(der) // these only name the certificate
		header.Put("x5t", base64.RawURLEncoding.EncodeToString(old[:]))
		header.Put("x5t#S256", base64.RawURLEncoding.EncodeToString(current[:]))
		payload.PutTime("nbf", now.Add(-30*time.Second))
		if _, isRSA := key.(*rsa.PrivateKey); isRSA && c.isEntra() {
			header.Put("alg", "PS256")
		}
	}
	for name, value := range map[string]string{"iss": c.Auth.ClientID, "sub": c.Auth.ClientID, "aud": audience, "jti": rand.Text()} {
		payload.Put(name, value)
	}
	payload.PutTime("iat", now)
	payload.PutTime("exp", now.Add(time.Minute))
	assertion, err := jose.Sign(key, header, payload)
	form.Set("client_assertion_type", AssertionType)
	form.Set("client_assertion", assertion)
	return err
}
