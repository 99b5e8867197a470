// Package bridge is for the requests whose bytes cannot simply be relayed: those to /mcp, those whose client and server
// differ in protocol era or transport, and those that the gateway answers in a server's place.
//
// A Turn serves one HTTP request in the client's own era, as a call on a Backend, which knows no era. Params and results
// stay raw throughout, and only ids and the era's own fields change. A Server is the Backend of a real server:
//
//	Turn ─> Server ─┬─ another replica has the connection ─> handover ─> that replica's Server
//	                ├─ modern HTTP ─> stateless
//	                └─ pool ─> session ─> link: legacy HTTP, HTTP+SSE, or a process
//
// A session lives like this:
//
//	none ──first request──> starting ──handshake, or found in the store──> ready ──> ended ──> none
//	                           └── refused, or a minute passes ──────────────────────^
//
// It ends when it has been idle, its client ends its own session, the server forgets it, its process exits or hangs, or
// room is needed.
//
// A server asks its client a question (elicitation, sampling, roots) as a request in the legacy era, and as an input_required
// result in the modern one. converse turns the second into the first, and a parked call turns the first into the second.
package bridge
