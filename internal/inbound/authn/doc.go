// Package authn finds out who is calling. It takes the credential from the request, has it checked by whoever can
// vouch for it (accounts, grants or idp), and keeps the result for a minute. A bad credential always ends the request.
package authn
