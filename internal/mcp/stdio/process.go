// Package stdio runs an MCP server as a child process, and exchanges messages with it one line at a time.
package stdio

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/memory"
	"github.com/mcpgw/mcpgw/internal/sandbox"
)

// A process that is to stop gets this long after its input is closed, and again after it is asked to terminate.
const grace = time.Second

// Process is a running server.
type Process struct {
	cmd     *exec.Cmd
	group   *group
	log     *slog.Logger
	stdin   *os.File
	outputs []*os.File
	stdout  *bufio.Reader
	limit   int64 // of a message
	queue   chan []byte
	exited  chan struct{}
	workers sync.WaitGroup
	warned  bool
	redact  *redactor
}

// Start runs the server's command with PATH, HOME and its own env, and nothing else of the gateway's environment.
// owner is the id of the person whom the process serves, and is empty for a shared one.
func (k *Keeper) Start(s *config.Server, owner string, maxMessage int64, log *slog.Logger) (*Process, error) {
	var policy *sandbox.Policy
	if s.Sandbox != nil {
		policy = Policy(s, k.DataDir, owner)
	}
	cmd := &exec.Cmd{Args: append([]string{s.Command}, s.Args...), Dir: s.Dir, Env: environment(s.Env, policy)}
	var err error
	if cmd.Path, err = lookPath(s); err != nil {
		return nil, err
	}
	if _, err := os.Stat(cmp.Or(s.Dir, ".")); err != nil { // exec would blame the command
		return nil, fmt.Errorf("cwd: %w", err)
	}
	// The pipes are the gateway's own, so that output can still be read after the process has been waited for.
	var ours, theirs [3]*os.File
	for i := 0; i < 3 && err == nil; i++ {
		if ours[i], theirs[i], err = os.Pipe(); i == 0 {
			ours[i], theirs[i] = theirs[i], ours[i]
		}
	}
	defer closeAll(theirs[:])
	p := &Process{cmd: cmd, stdin: ours[0], outputs: ours[1:], queue: make(chan []byte), exited: make(chan struct{})}
	if cmd.Stdin, cmd.Stdout, cmd.Stderr = theirs[0], theirs[1], theirs[2]; err == nil {
		p.group, err = k.start(cmd, policy)
	}
	if err != nil {
		closeAll(ours[:])
		return nil, err
	}
	p.redact = newRedactor(s)
	p.log, p.stdout, p.limit = log.With("pid", cmd.Process.Pid), bufio.NewReaderSize(p.redact.stdout(ours[1]), 16<<10), maxMessage
	p.log.Info("a server's process has started")
	p.workers.Go(p.wait)
	p.workers.Go(p.write)
	p.workers.Go(func() { p.logErrors(p.redact.stderr(ours[2])) })
	return p, nil
}

func closeAll(files []*os.File) {
	for _, f := range files {
		_ = f.Close() // a nil file is only an error
	}
}

func environment(own map[string]string, policy *sandbox.Policy) []string {
	env := []string{}
	for _, name := range inherited() {
		if value, ok := os.LookupEnv(name); ok {
			env = append(env, name+"="+value)
		}
	}
	if policy != nil {
		env = append(env, policy.Home.Env()...)
	}
	for name, value := range own { // exec keeps the last of two values
		env = append(env, name+"="+value)
	}
	return env
}

// lookPath finds the command as its own shell would: by a path from its directory, or in its own PATH.
func lookPath(s *config.Server) (string, error) {
	if filepath.IsAbs(s.Command) {
		return exec.LookPath(s.Command)
	}
	if filepath.Base(s.Command) != s.Command {
		return exec.LookPath(filepath.Join(s.Dir, s.Command))
	}
	path, own := s.Env["PATH"]
	if !own {
		return exec.LookPath(s.Command)
	}
	for _, dir := range filepath.SplitList(path) {
		if found, err := exec.LookPath(filepath.Join(dir, s.Command)); err == nil && filepath.IsAbs(found) {
			return found, nil
		}
	}
	return "", fmt.Errorf("%q is not in the PATH that env gives", s.Command)
}

func (p *Process) wait() {
	_ = p.cmd.Wait() // ProcessState tells how it ended
	p.group.end()    // whatever it started goes with it
	for _, output := range p.outputs {
		_ = output.SetReadDeadline(time.Now().Add(grace)) // in case something that left the group holds the pipe
	}
	p.log.Info("a server's process has ended", "status", p.cmd.ProcessState.String())
	close(p.exited)
}

// write sends whole lines even if their senders give up, since half of one would spoil the next.
func (p *Process) write() {
	for {
		select {
		case line := <-p.queue:
			if _, err := p.stdin.Write(line); err != nil {
				p.group.terminate() // it no longer listens
				return
			}
		case <-p.exited:
			return
		}
	}
}

// logErrors copies standard error to the log, at up to 20 lines a second after a first burst.
func (p *Process) logErrors(stderr io.Reader) {
	limiter, reader, skipping := rate.NewLimiter(20, 200), bufio.NewReaderSize(stderr, 16<<10), false
	for {
		line, cut, err := reader.ReadLine()
		if err != nil {
			return
		}
		if text := strings.TrimSpace(string(line)); !skipping && text != "" && limiter.Allow() {
			p.log.Info("a server's process wrote to stderr", "text", text[:min(len(text), 2000)])
		}
		skipping = cut
	}
}

func (p *Process) ended() error { return fmt.Errorf("its process has ended (%s)", p.cmd.ProcessState) }

// Send writes a message.
func (p *Process) Send(ctx context.Context, m *rpc.Message) error {
	p.redact.note(m)
	select {
	case p.queue <- append(m.Bytes(), '\n'):
		return nil
	case <-p.exited:
		return p.ended()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Receive returns the next message. It passes over other output, such as a banner or a log line, even one in JSON.
// The message counts against the share of memory in ctx.
func (p *Process) Receive(ctx context.Context) (*rpc.Message, error) {
	line := memory.NewBuffer(ctx, memory.Reply)
	defer line.Drop()
	for ended := false; !ended; {
		part, err := p.stdout.ReadSlice('\n')
		if err := line.Add(part); err != nil {
			return nil, err
		} else if line.Len() > p.limit {
			return nil, rpc.ErrTooLarge
		}
		if errors.Is(err, bufio.ErrBufferFull) {
			continue
		}
		text := bytes.TrimSpace(bytes.TrimPrefix(line.Take(), []byte("\ufeff")))
		if m, err := rpc.Parse(text); err == nil && !m.Unmarked {
			return m, nil
		}
		if ended = err != nil; !p.warned && len(text) > 0 {
			p.warned = true
			p.log.Warn("a server's process writes other things than JSON-RPC to stdout, which are ignored")
		}
	}
	select {
	case <-p.exited:
		return nil, p.ended()
	case <-time.After(grace):
		return nil, errors.New("its process has closed its output")
	}
}

// Close stops the process and everything that it started: first by closing its input, then by signals.
func (p *Process) Close() {
	for _, step := range []func(){func() { _ = p.stdin.Close() }, p.group.terminate, p.group.end} {
		step()
		select {
		case <-p.exited:
		case <-time.After(grace):
		}
	}
	p.workers.Wait()
	closeAll(p.outputs)
}
