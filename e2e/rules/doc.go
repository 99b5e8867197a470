// Package rules tests the rules that decide each call, and approvals.
package rules
