package commands

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const demo = "servers: {demo: {url: 'builtin:demo'}}\n"

// site is a directory with a servers.yaml, in which commands run with no environment but env.
type site struct {
	gwtest.Client
	dir     string
	env     []string
	process *gwtest.Process
}

func newSite(t *testing.T, yaml string, env ...string) *site {
	s := &site{Client: gwtest.Client{T: t}, dir: t.TempDir(), env: env}
	s.write("servers.yaml", "listen: 127.0.0.1:"+gwtest.LastingPort(t)+"\n"+yaml)
	return s
}

func (s *site) write(name, text string) {
	gwtest.Must(s.T, os.WriteFile(filepath.Join(s.dir, name), []byte(text), 0o600))
}

func (s *site) read(name string) string {
	data, err := os.ReadFile(filepath.Join(s.dir, name))
	gwtest.Must(s.T, err)
	return string(data)
}

func (s *site) command(line string) *exec.Cmd {
	cmd := gwtest.Command(s.T, gwtest.Binary(s.T), strings.Fields(line)...)
	cmd.Dir, cmd.Env = s.dir, append([]string{}, s.env...)
	return cmd
}

func (s *site) serve(flags ...string) {
	s.T.Helper()
	s.process = gwtest.Spawn(s.T, s.command("serve "+strings.Join(flags, " ")))
	s.process.WaitFor(s.T, "Console:")
	s.URL = "http://" + regexp.MustCompile(`listening on (\S+)`).FindStringSubmatch(s.process.Output.String())[1]
	s.Get("/ready", "").Want(200)
}

func (s *site) stop() {
	gwtest.Must(s.T, s.process.Process.Signal(syscall.SIGTERM))
	<-s.process.Done()
	s.HTTP().CloseIdleConnections()
}

// exec runs a command line, in which " < " comes before standard input. It returns standard output, and ends the test
// unless the command exits with status and prints each of the texts somewhere.
func (s *site) exec(status int, line string, texts ...string) string {
	s.T.Helper()
	line, input, _ := strings.Cut(line, " < ")
	cmd := s.command(line)
	var out, errOut strings.Builder
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(input), &out, &errOut
	err := cmd.Run()
	for _, text := range append(texts, "") {
		if cmd.ProcessState.ExitCode() != status || !strings.Contains(out.String()+errOut.String(), text) {
			s.T.Fatalf("mcpgw %s: %v\n%s%s\nwant status %d and %q", line, err, &out, &errOut, status, text)
		}
	}
	return strings.TrimSpace(out.String())
}

func (s *site) run(line string, texts ...string) string {
	s.T.Helper()
	return s.exec(0, line, texts...)
}

func (s *site) fail(line string, texts ...string) {
	s.T.Helper()
	s.exec(1, line, texts...)
}

func wantNone(t *testing.T, where, text string, unwanted ...string) {
	t.Helper()
	for _, u := range unwanted {
		if strings.Contains(text, u) {
			t.Errorf("%s holds %q: %.1000s", where, u, text)
		}
	}
}
