// Package authtype gets the credential with which the gateway calls an upstream server. Each auth_type is a Source,
// in a file of its own. Nothing here is ever shown to a caller: errors name the step that failed, and no more.
package authtype
