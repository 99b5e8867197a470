package main

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// lab is the processes of one run.
type lab struct {
	ctx       context.Context
	stop      context.CancelFunc
	binary    string
	rival     string
	rounds    int
	length    time.Duration
	dir       string
	loadCore  string
	proxyCore string
	upstream  *process
	secure    *process // an upstream that offers HTTP/2 over TLS
	trust     *tls.Config
	proxies   []*process
	idpKey    *rsa.PrivateKey
}

type process struct {
	*exec.Cmd
	address string
	overTLS bool
	counted time.Duration // its CPU time at the end of its last round
}

func newLab(binary string, rounds int, length time.Duration) (l *lab, err error) {
	l = &lab{binary: binary, rounds: rounds, length: length}
	l.ctx, l.stop = signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGPIPE)
	cores := strings.FieldsFunc(statusField(os.Getpid(), "Cpus_allowed_list"), func(r rune) bool { return r == ',' || r == '-' })
	if len(cores) < 2 {
		return nil, errors.New("it takes Linux and two cores")
	}
	l.loadCore, l.proxyCore = cores[0], cores[len(cores)-1]
	if err := exec.CommandContext(l.ctx, "taskset", "-a", "-p", "-c", l.loadCore, strconv.Itoa(os.Getpid())).Run(); err != nil {
		return nil, fmt.Errorf("taskset: %w", err)
	}
	runtime.GOMAXPROCS(1)
	if l.idpKey, err = rsa.GenerateKey(rand.Reader, 2048); err != nil {
		return nil, err
	}
	if l.dir, err = os.MkdirTemp("", "mcpgw-bench-"); err != nil {
		return nil, err
	}
	if l.trust, err = makeCertificate(l.certificate()); err != nil {
		return nil, err
	}
	var secureErr error
	l.upstream, err = l.helper(l.loadCore, "upstream")
	l.secure, secureErr = l.helper(l.loadCore, "upstream", "-certificate", l.certificate())
	l.proxies = nil
	return l, errors.Join(err, secureErr)
}

// certificate names the file that has the run's certificate and its key.
func (l *lab) certificate() string { return filepath.Join(l.dir, "loopback.pem") }

// helper runs this program in another role.
func (l *lab) helper(cores, role string, args ...string) (*process, error) {
	address := freeAddress()
	return l.start(cores, address, []string{"SSL_CERT_FILE=" + l.certificate()}, append([]string{os.Args[0], "-role", role, "-listen", address}, args...)...)
}

func (l *lab) stopProxies() {
	for _, p := range l.proxies {
		_ = p.Process.Kill()
		_ = p.Wait()
	}
	l.proxies = nil
}

func (l *lab) close() {
	l.proxies = append(l.proxies, l.upstream, l.secure)
	l.stopProxies()
	l.stop()
	_ = os.RemoveAll(l.dir)
}

func freeAddress() string {
	ln, err := (&net.ListenConfig{}).Listen(context.Background(), "tcp", "127.0.0.1:0")
	if err != nil {
		panic(err)
	}
	defer ln.Close()
	return ln.Addr().String()
}

// start runs a program on one core, with its output in a file, and waits until it listens.
func (l *lab) start(core, address string, env []string, command ...string) (*process, error) {
	output, err := os.CreateTemp(l.dir, "output-")
	if err != nil {
		return nil, err
	}
	defer output.Close()
	p := &process{Cmd: exec.CommandContext(l.ctx, "taskset", append([]string{"-c", core}, command...)...), address: address}
	p.Env, p.Stdout, p.Stderr = append([]string{"PATH=" + os.Getenv("PATH") + ":/usr/sbin"}, env...), output, output
	if err := p.Start(); err != nil {
		return nil, err
	}
	l.proxies = append(l.proxies, p)
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline) && !strings.HasPrefix(statusField(p.Process.Pid, "State"), "Z"); time.Sleep(20 * time.Millisecond) {
		if conn, err := (&net.Dialer{}).DialContext(l.ctx, "tcp", address); err == nil {
			return p, conn.Close()
		}
	}
	text, _ := os.ReadFile(output.Name())
	return nil, fmt.Errorf("%s did not start: %s", command[0], text)
}

func statusField(pid int, name string) string {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, rest, _ := strings.Cut(string(status), "\n"+name+":")
	line, _, _ := strings.Cut(rest, "\n")
	return strings.TrimSpace(line)
}

// residentKiB returns the process's resident memory.
func (p *process) residentKiB() float64 {
	kib, _ := strconv.ParseFloat(strings.TrimSuffix(statusField(p.Process.Pid, "VmRSS"), " kB"), 64)
	return kib
}

// cpu returns the time that the process's threads have run, in user and kernel mode.
func (p *process) cpu() (total time.Duration) {
	threads, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", p.Process.Pid))
	for _, path := range threads {
		var ran time.Duration
		if stat, err := os.ReadFile(path); err == nil {
			_, _ = fmt.Sscan(string(stat), &ran)
		}
		total += ran
	}
	return total
}
