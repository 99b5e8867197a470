// Package rpc reads MCP's JSON-RPC messages and the server-sent events that carry them.
// Envelope is a strict scan of a caller's message, which is then sent on unchanged. Message is for the few places in
// which the gateway speaks MCP itself; it keeps params and results raw, so that fields it does not know survive.
package rpc
