// Package apps runs real MCP clients against the gateway, with a scripted model. "make clients" installs and runs them.
//
// The clients contact their vendors by default. So each runs in a network namespace that has only loopback, with an empty
// home, none of the caller's environment and a dummy key, and only as the copy that is installed under node.
package apps
