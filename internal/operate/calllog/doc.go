// Package calllog keeps a record of every MCP request in the store, for the whole fleet.
//
// A request only appends to a queue. Each replica packs its queue into segments of up to some hundred calls, and writes the
// one that is not yet full again every second, so that a quiet gateway has no more records than a busy one. Whenever the queue
// or the store is full, those who have the most in it lose their oldest calls.
package calllog
