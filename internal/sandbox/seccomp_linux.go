//go:build amd64 || arm64

package sandbox

import (
	"fmt"
	"runtime"
	"unsafe"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// callRule answers a system call if all of its conditions hold. An errno of 0 lets the call through.
type callRule struct {
	call  uint32
	errno unix.Errno
	when  []condition
}

// condition holds if the masked bits of an argument have the value. It reads only the low half, as the kernel does of an int.
type condition struct{ argument, mask, value uint32 }

func is(argument, value uint32) condition { return condition{argument, ^uint32(0), value} }

func allow(call uint32, when ...condition) callRule { return callRule{call, 0, when} }

func deny(call uint32, when ...condition) callRule { return callRule{call, unix.EACCES, when} }

// callRules closes what Landlock leaves open. The first rule that fits decides, and any other call is let through.
// starter is the thread that starts the process.
func callRules(network bool, starter uint32) []callRule {
	const socketType, fioSetOwn = 0xf, 0x8901
	var rules []callRule
	if network {
		rules = append(rules, allow(unix.SYS_SOCKET, is(0, unix.AF_INET)), allow(unix.SYS_SOCKET, is(0, unix.AF_INET6)))
	}
	rules = append(rules,
		// Before ABI 9, Landlock lets a process connect to any Unix socket, such as the gateway's own or Docker's.
		// A pair of streams is connected for good, whereas a datagram can be addressed anywhere.
		allow(unix.SYS_SOCKET, is(0, unix.AF_NETLINK), is(2, unix.NETLINK_ROUTE)), // lists the host's addresses
		deny(unix.SYS_SOCKET),
		allow(unix.SYS_SOCKETPAIR, is(0, unix.AF_UNIX), condition{1, socketType, unix.SOCK_STREAM}),
		allow(unix.SYS_SOCKETPAIR, is(0, unix.AF_UNIX), condition{1, socketType, unix.SOCK_SEQPACKET}),
		deny(unix.SYS_SOCKETPAIR),
		callRule{call: unix.SYS_IO_URING_SETUP, errno: unix.ENOSYS}, // a ring makes sockets without these calls

		// A low limit would end the gateway.
		allow(unix.SYS_PRLIMIT64, is(0, 0)),
		deny(unix.SYS_PRLIMIT64),

		// For a moment, the starter is both in the sandbox and part of the gateway, so Landlock would let a signal reach it.
		deny(unix.SYS_FCNTL, is(1, unix.F_SETOWN), is(2, starter)),
		deny(unix.SYS_FCNTL, is(1, unix.F_SETOWN_EX)),
		deny(unix.SYS_IOCTL, is(1, fioSetOwn)),
		deny(unix.SYS_IOCTL, is(1, unix.SIOCSPGRP)),
		deny(unix.SYS_TGKILL, is(1, starter)),
		deny(unix.SYS_RT_TGSIGQUEUEINFO, is(1, starter)),
		callRule{call: unix.SYS_PIDFD_SEND_SIGNAL, errno: unix.ENOSYS}, // its callers fall back on kill
	)
	for _, call := range []uint32{unix.SYS_KILL, unix.SYS_TKILL, unix.SYS_RT_SIGQUEUEINFO} {
		rules = append(rules, deny(call, is(0, starter)))
	}
	// Key rings, message queues and System V objects are common to all processes of an account.
	for _, call := range []uint32{
		unix.SYS_KEYCTL, unix.SYS_ADD_KEY, unix.SYS_REQUEST_KEY, unix.SYS_MQ_OPEN, unix.SYS_MQ_UNLINK,
		unix.SYS_SHMGET, unix.SYS_SHMAT, unix.SYS_SHMCTL, unix.SYS_MSGGET, unix.SYS_MSGSND, unix.SYS_MSGRCV, unix.SYS_MSGCTL,
		unix.SYS_SEMGET, unix.SYS_SEMOP, unix.SYS_SEMTIMEDOP, unix.SYS_SEMCTL,
	} {
		rules = append(rules, deny(call))
	}
	return rules
}

// compile turns rules into a program over struct seccomp_data. It refuses the calls of 32-bit and x32 code, which have other numbers.
func compile(rules []callRule) []bpf.Instruction {
	const callOffset, archOffset, argumentsOffset, x32 = 0, 4, 16, 1 << 30
	arch := uint32(unix.AUDIT_ARCH_X86_64)
	if runtime.GOARCH == "arm64" {
		arch = unix.AUDIT_ARCH_AARCH64
	}
	load := func(offset uint32) bpf.Instruction { return bpf.LoadAbsolute{Off: offset, Size: 4} }
	answer := func(errno unix.Errno) bpf.Instruction {
		if errno == 0 {
			return bpf.RetConstant{Val: unix.SECCOMP_RET_ALLOW}
		}
		return bpf.RetConstant{Val: unix.SECCOMP_RET_ERRNO | uint32(errno)}
	}
	program := []bpf.Instruction{
		load(archOffset), bpf.JumpIf{Cond: bpf.JumpEqual, Val: arch, SkipTrue: 1}, answer(unix.ENOSYS),
		load(callOffset), bpf.JumpIf{Cond: bpf.JumpLessThan, Val: x32, SkipTrue: 1}, answer(unix.ENOSYS),
	}
	for _, rule := range rules {
		left := uint8(3*len(rule.when) + 1) // instructions of this rule
		program = append(program, load(callOffset), bpf.JumpIf{Cond: bpf.JumpEqual, Val: rule.call, SkipFalse: left})
		for _, c := range rule.when {
			left -= 3
			program = append(program, load(argumentsOffset+8*c.argument), bpf.ALUOpConstant{Op: bpf.ALUOpAnd, Val: c.mask},
				bpf.JumpIf{Cond: bpf.JumpEqual, Val: c.value, SkipFalse: left})
		}
		program = append(program, answer(rule.errno))
	}
	return append(program, answer(0))
}

// filterCalls puts the calling thread under callRules.
func filterCalls(network bool) error {
	raw, err := bpf.Assemble(compile(callRules(network, uint32(unix.Gettid()))))
	if err != nil {
		return err
	}
	filter := make([]unix.SockFilter, len(raw))
	for i, r := range raw {
		filter[i] = unix.SockFilter{Code: r.Op, Jt: r.Jt, Jf: r.Jf, K: r.K}
	}
	program := unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}
	if _, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, 0, uintptr(unsafe.Pointer(&program))); errno != 0 {
		return fmt.Errorf("%w: seccomp: %w", ErrUnsupported, errno)
	}
	return nil
}
