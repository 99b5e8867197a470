// Package serverauth is the gateway as the client of MCP servers. It holds every upstream secret.
//
// It is built from the gateway's internal types, so no other program can use it, and its names are no promise.
// serverauth.go is the one door to the packages below it:
//
//	internal/authtype   gets a server's credential, with a file for each auth_type
//	internal/connect    gets a user's consent, by the connect tool and its pages
//	internal/headers    chooses the forwarded headers, and words the caller's identity
//	internal/signer     signs identity JWTs, and publishes the keys
//	internal/upstream   puts these on a request, and keeps them out of the reply
package serverauth
