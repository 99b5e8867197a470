// Package catalogue tests how servers are listed: at the registry route, on consent pages, and not at all once they are disabled.
package catalogue
