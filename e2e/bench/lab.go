package main

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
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

	"github.com/mcpgw/mcpgw/internal/claims"
	"github.com/mcpgw/mcpgw/internal/jose"
)

// lab is the processes of one run.
type lab struct {
	ctx       context.Context
	stop      context.CancelFunc
	binary    string
	rounds    int
	length    time.Duration
	dir       string
	loadCore  string
	proxyCore string
	upstream  *process
	proxies   []*process
	idpKey    *rsa.PrivateKey
}

type process struct {
	*exec.Cmd
	address string
	counted time.Duration // its CPU time at the end of its last round
}

func newLab(binary string, rounds int, length time.Duration) (l *lab, err error) {
	l = &lab{binary: binary, rounds: rounds, length: length}
	l.ctx, l.stop = signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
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
	address := freeAddress()
	l.upstream, err = l.start(l.loadCore, address, nil, os.Args[0], "-role", "upstream", "-listen", address)
	l.proxies = nil
	return l, err
}

func (l *lab) stopProxies() {
	for _, p := range l.proxies {
		_ = p.Process.Kill()
		_ = p.Wait()
	}
	l.proxies = nil
}

func (l *lab) close() {
	l.proxies = append(l.proxies, l.upstream)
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
	p := &process{exec.CommandContext(l.ctx, "taskset", append([]string{"-c", core}, command...)...), address, 0}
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

func (l *lab) bare() (*process, error) {
	address := freeAddress()
	return l.start(l.proxyCore, address, nil, os.Args[0], "-role", "bare", "-listen", address, "-target", l.upstream.address)
}

func (l *lab) nginx() (*process, error) {
	address, path := freeAddress(), filepath.Join(l.dir, "nginx.conf")
	text := strings.NewReplacer("DIR", l.dir, "TARGET", l.upstream.address, "LISTEN", address).Replace(nginxConfig)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		return nil, err
	}
	return l.start(l.proxyCore, address, nil, "nginx", "-e", "stderr", "-c", path)
}

// setup describes a gateway. Every one has a tool policy, jwt_header, metrics and the request log.
type setup struct {
	redis         bool
	secret        bool // each server has a static credential, for which its replies are searched
	servers, keys int
}

func apiKey(n int) string { return fmt.Sprintf("pk_benchmark-key-%026d", n) }

func (l *lab) gateway(s setup) (*process, error) {
	public, _, err := jose.PublicJWK(l.idpKey)
	if err != nil {
		return nil, err
	}
	address, config := freeAddress(), &strings.Builder{}
	dir, err := os.MkdirTemp(l.dir, "gateway-")
	if err != nil {
		return nil, err
	}
	fmt.Fprintf(config, `listen: %s
organisations:
  default:
    jwt_validation:
      jwks: {keys: [{"kid": "bench", %s]}
      claimValues: {iss: {values: [https://idp.example.com]}, aud: {values: [mcp]}}
api_keys:
`, address, public[1:])
	for n := range max(s.keys, 1) {
		fmt.Fprintf(config, "- {name: k%d, key: %s}\n", n, apiKey(n))
	}
	config.WriteString("servers:\n")
	headers := ""
	if s.secret {
		headers = "headers: {Authorization: Bearer " + rand.Text() + "}, "
	}
	for n := range max(s.servers, 1) {
		fmt.Fprintf(config, "  s%d: {url: 'http://%s/mcp', %suser_identity_forwarding: {method: jwt_header}, tools: {allow: ['get_*', 'list_*'], deny: ['*_secret']}}\n", n, l.upstream.address, headers)
	}
	path := filepath.Join(dir, "servers.yaml")
	if err := os.WriteFile(path, []byte(config.String()), 0o600); err != nil {
		return nil, err
	}
	env := []string{"MCPGW_SECRET_KEY=" + rand.Text() + rand.Text()}
	if s.redis {
		redis := freeAddress()
		if _, err := l.start(l.loadCore, redis, nil, "redis-server", "--bind", "127.0.0.1", "--port", redis[len("127.0.0.1:"):], "--save", "", "--dir", dir); err != nil {
			return nil, err
		}
		env = append(env, "REDIS_URL=redis://"+redis)
	}
	return l.start(l.proxyCore, address, env, l.binary, "serve", "--config", path)
}

// token returns an RS256 token of one user. Each is different.
func (l *lab) token() string {
	payload := claims.Set{}
	for name, value := range map[string]string{
		"iss": "https://idp.example.com", "aud": "mcp", "sub": "00u1a2b3c4d5e6f7g8h9", "email": "user@example.com", "scope": "openid mcp.invoke", "jti": rand.Text(),
	} {
		payload.Put(name, value)
	}
	payload.PutTime("iat", time.Now())
	payload.PutTime("exp", time.Now().Add(time.Hour))
	token, err := jose.Sign(l.idpKey, claims.Set{"kid": claims.Quote("bench")}, payload)
	if err != nil {
		panic(err)
	}
	return token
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
