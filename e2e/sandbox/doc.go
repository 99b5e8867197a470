// Package sandbox holds the end-to-end tests of what local commands can reach.
package sandbox
