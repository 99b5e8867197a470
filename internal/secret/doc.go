// Package secret holds the gateway's own cryptographic choices: keys derived from the master secret, sealing,
// random tokens and password hashes. The primitives are Go's and x/crypto's.
package secret
