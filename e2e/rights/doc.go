// Package rights tests, through real HTTP, that no route gives a credential more than it holds.
package rights
