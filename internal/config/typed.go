package config

import (
	"errors"
	"maps"
	"os"
	"os/user"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// This file reads values as people type them: it takes those that can mean only one thing, and warns of the rest.

var separators = strings.NewReplacer("_", "", "-", "", " ", "")

func fold(word string) string { return separators.Replace(strings.ToLower(word)) }

// Keyword returns the one of known that word is, letter case and separators aside. If there is none, it returns word.
func Keyword(word string, known ...string) string {
	if i := slices.IndexFunc(known, func(k string) bool { return fold(k) == fold(word) }); i >= 0 {
		return known[i]
	}
	return word
}

// withHost makes a bare port an address on loopback.
func withHost(address string) string {
	if address != "" && strings.Trim(address, "0123456789") == "" {
		return "127.0.0.1:" + address
	}
	return address
}

var errNoHome = errors.New("~ stands for the home folder, but HOME is not set")

// expandHome replaces a leading ~ as a shell does.
func expandHome(path string, getenv Getenv) (string, error) {
	rest, ok := strings.CutPrefix(path, "~")
	if !ok || rest != "" && !os.IsPathSeparator(rest[0]) && rest[0] != '/' {
		return path, nil
	}
	for _, name := range []string{"HOME", "USERPROFILE"} {
		if home, _ := getenv(name); home != "" {
			return strings.TrimSuffix(home, "/") + rest, nil
		}
	}
	if account, err := user.Current(); err == nil && account.HomeDir != "" {
		return account.HomeDir + rest, nil
	}
	return path, errNoHome
}

// home is expandHome for the value at path.
func (l *loader) home(path, value string) string {
	value, err := expandHome(value, l.getenv)
	if err != nil {
		l.errorf(path, "%v", err)
	}
	return value
}

// abs resolves the file name at path against the config file's directory.
func (l *loader) abs(path, name string) string { return l.beside(l.home(path, name)) }

func (l *loader) beside(name string) string {
	if name == "" || filepath.IsAbs(name) {
		return name
	}
	name = filepath.Join(filepath.Dir(l.file), name)
	if abs, err := filepath.Abs(name); err == nil {
		return abs
	}
	return name
}

// checkCommandLine expands ~ in what a command is given, and warns of a whole command line where a program belongs.
func (l *loader) checkCommandLine(path string, s *Server) {
	s.Command = l.home(path+"/command", s.Command)
	for i, arg := range s.Args {
		if s.Args[i] = l.home(index(path+"/args", i), arg); i > 0 && slices.Contains([]string{"-c", "-lc", "-ec", "-euc", "-Command"}, s.Args[i-1]) {
			delete(l.dollars, index(path+"/args", i)) // a shell's script, in which the shell expands them
		}
	}
	for name, value := range s.Env {
		s.Env[name] = l.home(path+"/env/"+name, value)
	}
	program, _, spaced := strings.Cut(strings.TrimSpace(s.Command), " ")
	file := s.Command
	if !filepath.IsAbs(file) {
		file = filepath.Join(s.Dir, file)
	}
	if _, err := os.Stat(file); spaced && err != nil && (!strings.ContainsAny(program, `/\`) || strings.Contains(s.Command, " -") || isFile(program) || isFile(filepath.Join(s.Dir, program))) {
		if strings.Contains(program, "=") { // which may be a secret
			program = "PROGRAM"
		}
		l.warnf(path+"/command", "command is not split at spaces, so this names no program; write command: %s, and the rest as a list in args: […]", program)
	}
}

func isFile(name string) bool {
	info, err := os.Stat(name)
	return err == nil && !info.IsDir()
}

// bareVariable finds $NAME as a shell would take it. Names in lower case are left alone, since passwords and hashes have those.
var bareVariable = regexp.MustCompile(`(?:^|[\s=:/"'])\$([A-Z_][A-Z0-9_]+)(?:$|[\s/:@&"'.,;-])`)

// noteDollars remembers a value in which a variable lacks its braces.
func (l *loader) noteDollars(path, raw string) {
	if !strings.Contains(raw, "$") {
		return
	}
	if m := bareVariable.FindStringSubmatch(raw); m != nil {
		l.dollars[path] = m[1]
	}
}

func (l *loader) warnOfDollars() {
	for _, path := range slices.Sorted(maps.Keys(l.dollars)) {
		name := l.dollars[path]
		if _, set := l.getenv(name); !set && !regexp.MustCompile(`^([A-Z]{2,12}_){0,2}(TOKEN|KEY|URL)$`).MatchString(name) {
			name = "NAME" // it may be a password after all
		}
		l.warnf(path, "$%s is not expanded, and is used as those very letters; write ${%s} for the variable, or $$ for a dollar sign", name, name)
	}
}

// emptyBlocks says what follows if one of these blocks is there but has nothing in it.
var emptyBlocks = map[string]string{
	"user_identity_forwarding": "the server is not told who is calling; give it a method, such as jwt_header, or remove it",
	"jwt_validation":           "no token is accepted by it",
	"external_auth_config":     "there is no single sign-on; give it an issuer, or remove it",
	"client_credentials":       "no token is fetched; give it client_id and client_secret, or remove it",
	"token_exchange":           "no token is exchanged; give it client_id and issuer, or remove it",
	"access":                   "everyone in the server's workspaces may use it; list users or claimValues, or remove it",
	"tls":                      "it has no effect; name its files, or remove it",
}
