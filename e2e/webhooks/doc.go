// Package webhooks holds the end-to-end tests of sending audit events to URLs.
package webhooks
