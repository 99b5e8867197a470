// Package store holds the tests of both stores, against a real file and a real Redis.
package store
