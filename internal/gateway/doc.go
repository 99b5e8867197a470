// Package gateway puts the parts together: a config goes in, and an http.Handler comes out. It holds the wiring, the routes
// and the request path, and leaves every other job to a wing.
//
// Start reading at run in path.go, which is the path of every MCP request. Each of its steps returns one small value:
//
//	admit (admission) -> read (message) -> route (destination) -> decide (verdict) -> relay, or translate
package gateway
