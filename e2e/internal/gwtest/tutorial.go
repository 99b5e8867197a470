package gwtest

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// Tutorial follows docs/tutorial.md as a reader does, in an empty folder. It treats each fenced block by its language:
//
//	sh    is run, and must succeed; "mcpgw serve" is left running
//	yaml  becomes servers.yaml
//	text  must be in the output of the block before it, line by line; "…" is any text, and spacing does not count
//
// The gateway has a free port in place of 8788. A request for any host but loopback goes nowhere, and fails the test.
type Tutorial struct {
	URL     string   // where the gateway listens
	Gateway *Process // once a step has started it
	Input   string   // what the reader types when a command waits for it

	t     testing.TB
	dir   string
	env   []string
	steps []string // those that are left, each starting with its title
}

// Step is a step of the tutorial that has been followed.
type Step struct {
	Output string // of its last command

	t    testing.TB
	text string
}

var (
	stepHeading = regexp.MustCompile(`(?m)^## \d+\. `)
	fencedBlock = regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```$")
)

// FirstSteps follows the tutorial from its installation to its first call, with the binary at an absolute path as the
// mcpgw on PATH. The gateway runs until the test ends.
func FirstSteps(t testing.TB, binary string) *Tutorial {
	t.Helper()
	page, err := os.ReadFile(filepath.Join(Root(t), "docs", "tutorial.md"))
	Must(t, err)
	address, bin := "127.0.0.1:"+LastingPort(t), t.TempDir()
	Must(t, os.Symlink(binary, filepath.Join(bin, "mcpgw")))
	Must(t, os.Symlink(Tool(t, "curl"), filepath.Join(bin, "curl")))

	outside := NewUpstream(t, func(w http.ResponseWriter, r *http.Request) {
		t.Errorf("the tutorial sent a request for %s", r.Host)
		w.WriteHeader(http.StatusBadGateway)
	})
	u := &Tutorial{URL: "http://" + address, t: t, dir: t.TempDir(), steps: stepHeading.Split(string(page), -1)[1:], env: []string{
		"PATH=" + bin + ":/usr/bin:/bin", "HOME=" + t.TempDir(),
		"http_proxy=" + outside.URL, "https_proxy=" + outside.URL, "no_proxy=127.0.0.1",
	}}
	u.Replace("127.0.0.1:8788", address)
	u.Follow("Install") // It has no block, since the caller has installed the binary.
	u.Follow("Start the gateway")
	if answer := u.Follow("Make a call").Output; Field([]byte(answer), "result", "structuredContent", "sub") != "admin" {
		t.Fatalf("the tutorial's first call got %s", answer)
	}
	return u
}

// Replace puts another address in the place of one that the remaining steps name.
func (u *Tutorial) Replace(address, with string) {
	u.t.Helper()
	if !strings.Contains(strings.Join(u.steps, ""), address) {
		u.t.Fatalf("the rest of the tutorial does not name %s", address)
	}
	for i := range u.steps {
		u.steps[i] = strings.ReplaceAll(u.steps[i], address, with)
	}
}

// Follow runs the blocks of the next step, which must have this title.
func (u *Tutorial) Follow(title string) *Step {
	u.t.Helper()
	if len(u.steps) == 0 || !strings.HasPrefix(u.steps[0], title+"\n") {
		u.t.Fatalf("the tutorial's next step is not %q; these are left: %.40q", title, u.steps)
	}
	step := &Step{t: u.t, text: u.steps[0]}
	u.steps = u.steps[1:]
	var output fmt.Stringer = &Buffer{}
	for _, block := range fencedBlock.FindAllStringSubmatch(step.text, -1) {
		switch language, text := block[1], block[2]; {
		case language == "sh" && text == "mcpgw serve\n":
			output = u.serve(text)
		case language == "sh":
			u.awaitReload(func() { output = u.run(text) })
		case language == "yaml":
			u.awaitReload(func() { u.save(text) })
		case language == "text":
			u.wantLines(output.String(), text)
		default:
			u.t.Fatalf("the step %q has a block of %q, which is not followed", title, language)
		}
	}
	step.Output = output.String()
	return step
}

// End ends the test unless every step has been followed.
func (u *Tutorial) End() {
	u.t.Helper()
	if len(u.steps) > 0 {
		u.t.Fatalf("these steps of the tutorial were not followed: %.40q", u.steps)
	}
}

// Says returns text, and ends the test unless the step has it. A test takes through it what the prose tells a reader to
// type or expect.
func (s *Step) Says(text string) string {
	s.t.Helper()
	if !strings.Contains(oneLine(s.text), text) {
		s.t.Fatalf("the step %.30q does not say %q", s.text, text)
	}
	return text
}

func oneLine(text string) string { return strings.Join(strings.Fields(text), " ") }

func (u *Tutorial) spawn(script string) *Process {
	cmd := Command(u.t, "sh", "-ec", script)
	cmd.Dir, cmd.Env, cmd.Stdin = u.dir, u.env, strings.NewReader(u.Input)
	return Spawn(u.t, cmd)
}

func (u *Tutorial) run(script string) *Buffer {
	u.t.Helper()
	p := u.spawn(script)
	if <-p.Done(); !p.ProcessState.Success() {
		u.t.Fatalf("this block of the tutorial failed:\n%s\n%s", script, p.Output)
	}
	return p.Output
}

func (u *Tutorial) serve(script string) *Buffer {
	u.t.Helper()
	u.save(u.config())
	u.Gateway = u.spawn("exec " + script)
	u.Gateway.WaitFor(u.t, "Or try it now")
	return u.Gateway.Output
}

// config returns the text of servers.yaml, which is empty until a step has written it.
func (u *Tutorial) config() string {
	data, _ := os.ReadFile(filepath.Join(u.dir, "servers.yaml"))
	return string(data)
}

// save writes servers.yaml in one step, with the line that moves the gateway to its free port.
func (u *Tutorial) save(yaml string) {
	draft := filepath.Join(u.dir, "draft")
	Must(u.t, os.WriteFile(draft, []byte("listen: "+strings.TrimPrefix(u.URL, "http://")+"\n"+yaml), 0o600))
	Must(u.t, os.Rename(draft, filepath.Join(u.dir, "servers.yaml")))
}

// awaitReload runs a block and, if that changed the config of a running gateway, waits until the gateway has taken it up.
func (u *Tutorial) awaitReload(block func()) {
	u.t.Helper()
	if u.Gateway == nil {
		block()
		return
	}
	before, logged := u.config(), len(u.Gateway.Output.String())
	if block(); u.config() == before {
		return
	}
	Eventually(u.t, "the gateway to reload", func() bool {
		log := u.Gateway.Output.String()[logged:]
		if strings.Contains(log, "the config was not reloaded") {
			u.t.Fatalf("the gateway refused the tutorial's config: %s", log)
		}
		return strings.Contains(log, "the config was reloaded")
	})
}

func (u *Tutorial) wantLines(output, lines string) {
	u.t.Helper()
	rest := regexp.MustCompile(` +`).ReplaceAllString(output, " ")
	for line := range strings.Lines(lines) {
		found := regexp.MustCompile(strings.ReplaceAll(regexp.QuoteMeta(oneLine(line)), "…", ".*")).FindStringIndex(rest)
		if found == nil {
			u.t.Fatalf("the tutorial shows %q, but the output is:\n%s", line, output)
		}
		rest = rest[found[1]:]
	}
}
