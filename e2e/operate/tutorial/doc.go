// Package tutorial follows docs/tutorial.md with the built binary, and plays the people in it.
package tutorial
