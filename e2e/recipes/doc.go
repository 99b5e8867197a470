// Package recipes runs each config of docs/recipes.md, as written, against a mock of its vendor.
package recipes
