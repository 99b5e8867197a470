// Package sandbox keeps local commands away from the gateway: each from its memory, and one with a Policy from
// everything that the policy does not list.
package sandbox

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// Policy is what a process may touch, beyond the system's programs and libraries.
type Policy struct {
	Read, Write []string
	Network     bool
	// Home holds the process's HOME and temporary folder. It alone may lie inside a secret.
	Home Home
	// Secrets are the gateway's own files and folders.
	Secrets []string
	// Writable is what any sandbox may write, so a link in there may have been made by a process.
	Writable []string
}

// grant is a file or a tree that is open to a process. Its path has no links.
type grant struct {
	path  string
	write bool
	// system marks a path that a host need not have.
	system bool
}

// Check reports a path through which the process would reach a secret. A path need not exist yet.
func (p *Policy) Check() error {
	_, err := p.grants()
	return err
}

// grants resolves the paths. Landlock opens a tree as a whole, so one that overlaps a secret is an error.
func (p *Policy) grants() ([]grant, error) {
	var secrets, writable []place
	for _, path := range p.Secrets {
		secrets = append(secrets, locate(path))
	}
	for _, path := range p.Writable {
		writable = append(writable, locate(path))
	}
	var grants []grant
	for i, path := range slices.Concat(p.Write, p.Read, systemPaths()) {
		at := locate(path)
		g := grant{path: at.real, write: i < len(p.Write), system: i >= len(p.Write)+len(p.Read)}
		for _, tree := range writable {
			if slices.ContainsFunc(at.links, tree.holds) {
				return nil, fmt.Errorf("%s %w in %s, which a sandbox may write, and so point anywhere; name the link's target", path, ErrLink, tree.name)
			}
		}
		for _, secret := range secrets {
			holds := at.holds(secret.real)
			switch {
			case holds && g.system:
				return nil, fmt.Errorf("every sandbox may read %s, and so would reach the gateway's own %s; move that out of the system's folders", path, secret.name)
			case holds, g.write && slices.ContainsFunc(secret.links, at.holds):
				return nil, fmt.Errorf("%s would open the gateway's own %s to the command; list a narrower path, or move that elsewhere", path, secret.name)
			case secret.holds(at.real):
				return nil, fmt.Errorf("%s is inside the gateway's own %s; use a folder outside it", path, secret.name)
			}
		}
		grants = append(grants, g)
	}
	return grants, nil
}

// place is where a path leads.
type place struct {
	name  string
	real  string
	links []string    // where each link on the way lies
	info  os.FileInfo // nil if nothing is there
}

// maxLinks is the number at which Linux gives up on a path.
const maxLinks = 40

// locate follows a path as the kernel does. It takes the part that does not exist as it is written.
func locate(path string) place {
	const separator = string(filepath.Separator)
	at, rest := place{name: path}, path
	if !filepath.IsAbs(path) {
		dir, _ := os.Getwd() // without one, the path cannot be opened either
		rest = dir + separator + path
	}
	for rest != "" {
		if filepath.IsAbs(rest) {
			volume := filepath.VolumeName(rest)
			at.real, rest = volume+separator, strings.TrimLeft(rest[len(volume):], separator)
		}
		name, after, _ := strings.Cut(rest, separator)
		next := filepath.Join(at.real, name)
		rest = strings.TrimLeft(after, separator)
		if target, err := os.Readlink(next); err == nil && len(at.links) < maxLinks {
			at.links, rest = append(at.links, next), target+separator+rest
		} else {
			at.real = next
		}
	}
	at.info, _ = os.Stat(at.real)
	return at
}

// holds reports whether a path without links is at the place or below it. A rule belongs to a file and not to its name,
// so another name of the same file or folder counts too.
func (at place) holds(path string) bool {
	for ; path != at.real; path = filepath.Dir(path) {
		if info, err := os.Lstat(path); err == nil && at.info != nil && os.SameFile(info, at.info) {
			return true
		}
		if path == filepath.Dir(path) {
			return false
		}
	}
	return true
}

// ErrUnsupported is the cause if this host cannot enforce a policy.
var ErrUnsupported = errors.New("this host cannot enforce a sandbox")

// ErrLink is the cause if a path could be redirected by a process.
var ErrLink = errors.New("leads through a link")
