// Package signin finds out who is at a browser: by a local password, by a user's API key, or at the company's identity
// provider. It keeps the session cookie and protects forms. The authorization server and the console both rest on it.
package signin
