// Package oauth is the gateway as an authorization server.
//
// It is built from the gateway's internal types, so no other program can use it, and its names are no promise.
// oauth.go is the one door to the packages below it:
//
//	internal/authserver   OAuth 2.1 as the MCP specification describes it, with a file for each endpoint
//	internal/tokenapi     /auth/token, /auth/refresh and /auth/revoke, for programs that hold an API key
package oauth
