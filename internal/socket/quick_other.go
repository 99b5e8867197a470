//go:build !(linux && (amd64 || arm64))

package socket

import "net"

// Quick returns c as it is.
func Quick(c net.Conn) net.Conn { return c }
