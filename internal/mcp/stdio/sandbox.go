package stdio

import (
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/sandbox"
)

// Policy returns the sandbox of an owner's process at a server that has one.
// dataDir is the one in use, which a reloaded file may no longer name.
func Policy(s *config.Server, dataDir, owner string) *sandbox.Policy {
	p := s.Sandbox.Policy()
	p.Home, p.Secrets = sandbox.HomeOf(dataDir, owner, s.Slug), append(p.Secrets, dataDir)
	for _, command := range []string{s.Command, "node"} { // npx and what it installs look for node in PATH
		if program, err := lookPath(&config.Server{Command: command, Dir: s.Dir, Env: s.Env}); err == nil {
			p.Read = append(p.Read, sandbox.Programs(program)...)
		}
	}
	return p
}
