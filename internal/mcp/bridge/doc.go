// Package bridge is for the requests whose bytes cannot simply be relayed: the client and the server speak different
// protocol eras or transports, or the gateway answers in the server's place.
//
// A Front serves a client in its own era and turns each request into a call on a Backend, which knows no era.
// Pool is the backend for servers that need a session or a process, and Stateless is the one for modern HTTP servers.
// A server's questions to the client (elicitation, sampling, roots) reach the front either through Peer.Ask or as an
// input_required result, and each front converts the form that its era lacks.
package bridge
