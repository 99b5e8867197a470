// Package people tests what differs from person to person: their own secrets, their groups, and what those let them use.
package people
