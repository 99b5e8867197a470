// Package redaction holds the end-to-end tests of keeping the gateway's secrets out of what servers send.
package redaction
