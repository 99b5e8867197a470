package config

import (
	"bytes"
	"crypto/x509"
	"errors"
	"os"
	"slices"
	"strings"

	"github.com/mcpgw/mcpgw/internal/sandbox"
	"github.com/mcpgw/mcpgw/internal/textfile"
)

// packagedEnvFile holds the gateway's environment under the Debian package's service.
const packagedEnvFile = "/etc/mcpgw/env"

// Sandbox is what a local command may touch, beyond the system's programs and libraries.
type Sandbox struct {
	Read    []string `json:"read"`    // the files and folders that the command may read
	Write   []string `json:"write"`   // those that it may also change
	Network bool     `json:"network"` // whether it may use the network

	// These are of the whole config. A reload that changes them starts the processes anew.
	Secrets  []string `json:"secret_paths" config:"-"`
	Writable []string `json:"writable" config:"-"`
}

func (s *Sandbox) setDefaults() { s.Network = true }

// Policy returns the rules for a process, which has no home yet. The caller may change them.
func (s *Sandbox) Policy() *sandbox.Policy {
	return &sandbox.Policy{
		Read: slices.Clone(s.Read), Write: slices.Clone(s.Write), Network: s.Network,
		Secrets: slices.Clone(s.Secrets), Writable: slices.Clone(s.Writable),
	}
}

func (l *loader) checkSandbox(path string, s *Server) {
	if s.Sandbox == nil {
		return
	}
	for key, paths := range map[string][]string{"read": s.Sandbox.Read, "write": s.Sandbox.Write} {
		for i := range paths {
			at := index(path+"/"+key, i)
			if paths[i] = l.abs(at, paths[i]); paths[i] == "" {
				l.errorf(at, "%s is empty; name a file or a folder", keyName(at))
			} else if strings.HasPrefix(paths[i]+"/", "/proc/self/") {
				l.errorf(at, "/proc/self would be the gateway's own; list /proc")
			}
		}
	}
	isEmpty := func(path string) bool { return path == "" }
	s.Sandbox.Read, s.Sandbox.Write = slices.DeleteFunc(s.Sandbox.Read, isEmpty), slices.DeleteFunc(s.Sandbox.Write, isEmpty)
}

// checkSandboxes comes after the servers, when every file that the config reads is known.
func (l *loader) checkSandboxes() {
	var boxed []*Server
	var writable []string
	several := l.cfg.servesSeveral()
	for slug, s := range l.cfg.Servers {
		if s.Sandbox != nil {
			boxed, writable = append(boxed, s), append(writable, s.Sandbox.Write...)
		} else if s.Command != "" && several {
			l.warnf("servers/"+slug+"/command", "the command of %q has no sandbox, so whoever steers it can reach the gateway's keys and other people's files; add sandbox: {read: […], write: […]}", slug)
		}
	}
	if len(boxed) == 0 {
		return
	}
	secrets := l.cfg.secretPaths()
	slices.Sort(secrets)
	slices.Sort(writable)
	for _, s := range boxed {
		s.Sandbox.Secrets, s.Sandbox.Writable = secrets, writable
		if err := s.Sandbox.Policy().Check(); errors.Is(err, sandbox.ErrLink) { // a process may have made it, and must not stop a reload
			l.warnf("servers/"+s.Slug+"/sandbox", "the server will not start: %v", err)
		} else if err != nil {
			l.errorf("servers/"+s.Slug+"/sandbox", "%v", err)
		}
	}
}

// secretPaths returns the files and folders that no sandbox may reach.
func (c *Config) secretPaths() []string {
	paths := []string{c.Files[0], c.DataDir}
	paths = append(paths, slices.DeleteFunc(slices.Clone(c.Files[1:]), isCertificates)...)
	if _, err := os.Lstat(packagedEnvFile); !os.IsNotExist(err) {
		paths = append(paths, packagedEnvFile)
	}
	for _, s := range c.Servers {
		if s.ClientCredentials != nil && s.ClientCredentials.AssertionFile != "" {
			paths = append(paths, s.ClientCredentials.AssertionFile)
		}
	}
	return paths
}

// isCertificates reports whether a file is public, like a ca_file among the system's roots, which every sandbox reads.
func isCertificates(path string) bool {
	data, err := textfile.Read(path)
	return err == nil && bytes.Count(data, []byte("-----BEGIN ")) == bytes.Count(data, []byte("-----BEGIN CERTIFICATE-----")) &&
		bytes.HasSuffix(bytes.TrimSpace(data), []byte("-----END CERTIFICATE-----")) && x509.NewCertPool().AppendCertsFromPEM(data)
}

// servesSeveral reports whether the file lets in more than one person.
func (c *Config) servesSeveral() bool {
	people := len(c.Users)
	for _, key := range c.APIKeys {
		if key.User == "" {
			people++
		}
	}
	several := people > 1 || c.ExternalAuth != nil
	for _, o := range c.Organisations {
		several = several || o.JWTValidation != nil
	}
	for _, s := range c.Servers {
		several = several || s.JWTValidation != nil || s.ExternalAuth != nil || s.Accepts(AcceptAnonymous)
	}
	return several
}
