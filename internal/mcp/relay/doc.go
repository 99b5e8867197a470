// Package relay moves bytes between a client and an upstream: it sends the request, streams the reply back,
// keeps quiet streams alive, and binds session ids to their callers.
package relay
