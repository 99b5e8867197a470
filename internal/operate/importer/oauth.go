package importer

import (
	"regexp"
	"strings"
)

// readOAuth reads the settings of an OAuth client, under each client's names for them.
func (e *entry) readOAuth(in fields) {
	if in.rest == nil || in.raw("enabled") == "false" {
		return
	}
	e.signsIn()
	e.setOAuth("client_id", in.text("client_id", "clientId", "CLIENT_ID"))
	e.setOAuth("client_secret", in.text("client_secret", "clientSecret", "CLIENT_SECRET"))
	e.setOAuth("scope", strings.Join(in.translated(append(in.rawList("scopes"), in.rawList("scope")...)), " "))
	e.setOAuth("issuer", in.text("issuer"))
	e.setOAuth("authorization_endpoint", in.text("authorizationUrl"))
	e.setOAuth("token_endpoint", in.text("tokenUrl"))
	e.setOAuth("registration_endpoint", in.text("registrationUrl"))

	// The gateway finds a metadata document by its issuer, so only one at a well-known URL can be carried over.
	const field = "authServerMetadataUrl"
	wellKnown := regexp.MustCompile(`/\.well-known/(oauth-authorization-server|openid-configuration)`)
	if address := in.rest.String(field); wellKnown.MatchString(address) && !strings.Contains(address, "?") {
		e.setOAuth("issuer", wellKnown.ReplaceAllString(in.text(field), ""))
		e.note("has the issuer that its %s implies; it must equal the issuer in that document", field)
	}
	in.noteRest()
}

func (e *entry) signsIn() {
	if e.oauth == nil {
		e.oauth = map[string]string{}
	}
}

func (e *entry) setOAuth(key, value string) {
	if value != "" {
		e.signsIn()
		e.oauth[key] = value
	}
}

// oauthMetadata returns the client's settings without their secrets.
func (e *entry) oauthMetadata() map[string]string {
	metadata := map[string]string{}
	for key, value := range sorted(e.oauth) {
		switch key {
		case "client_id":
			e.note("has an OAuth client of its own; add the gateway's /oauth/upstream-callback to its redirect URIs")
		case "client_secret":
			value = e.secret("client secret", value)
		case "scope":
		default:
			value = e.address(value)
		}
		metadata[key] = value
	}
	return metadata
}
