// Package calls tests the call log: outcomes, queries, its bounds and payloads, on both stores.
package calls
