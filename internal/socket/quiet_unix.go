//go:build unix && !(linux && (amd64 || arm64))

package socket

import (
	"errors"
	"syscall"
)

// Quiet reports whether the socket is open and has nothing to read. It neither waits nor takes anything.
func Quiet(fd uintptr) bool {
	var one [1]byte
	_, _, err := syscall.Recvfrom(int(fd), one[:], syscall.MSG_PEEK)
	return errors.Is(err, syscall.EAGAIN)
}
