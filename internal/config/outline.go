package config

import (
	"cmp"
	"net"
	"path/filepath"

	"go.yaml.in/yaml/v3"

	"github.com/mcpgw/mcpgw/internal/textfile"
)

// peek decodes the few keys that into has, with no expansion and no checks.
func peek[T any](path string, into *T) error {
	data, err := textfile.Read(path)
	if err != nil {
		return err
	}
	return yaml.Unmarshal(data, into)
}

// readBeside reads the files that a config names, as the loader does.
func readBeside(path string, getenv Getenv) func(name string) ([]byte, error) {
	return (&loader{file: path, getenv: getenv, cfg: &Config{}}).readFile
}

// oneOrMore is a list, for which one value may stand.
type oneOrMore []string

func (l *oneOrMore) UnmarshalYAML(n *yaml.Node) error {
	if n.Kind == yaml.ScalarNode {
		*l = []string{n.Value}
		return nil
	}
	return n.Decode((*[]string)(l))
}

// DataDirOf returns the data_dir of a config file without needing the rest of it, or its secrets, to be in order.
// With that, a command can find a gateway that is running.
func DataDirOf(path string, getenv Getenv) string {
	var defaults Config
	defaults.setDefaults()
	file := struct {
		DataDir string `yaml:"data_dir"`
	}{defaults.DataDir}
	_ = peek(path, &file) // the default is the best guess
	dir, err := expand(file.DataDir, getenv, readBeside(path, getenv))
	if !isFile(filepath.Join(filepath.Dir(path), dir, StoreFile)) {
		dir, _ = expandHome(dir, getenv)
	}
	if err != nil || filepath.IsAbs(dir) {
		return dir
	}
	return filepath.Join(filepath.Dir(path), dir)
}

// Outline reads only public_url and each server's name and accept list, so it works where the file's secrets are not set.
// It returns nil if even those cannot be read.
func Outline(path string, getenv Getenv) *Config {
	var file struct {
		Listen    string `yaml:"listen"`
		PublicURL string `yaml:"public_url"`
		TLS       *struct{}
		Servers   map[string]struct {
			Accept   oneOrMore
			Disabled string // which may be a variable
		}
	}
	if peek(path, &file) != nil || file.Servers == nil {
		return nil
	}
	cfg := &Config{Servers: map[string]*Server{}}
	cfg.setDefaults()
	base, _ := getenv("MCP_GATEWAY_BASE_URL")
	publicURL, urlErr := expand(cmp.Or(base, file.PublicURL), getenv, readBeside(path, getenv))
	listen, listenErr := expand(cmp.Or(file.Listen, cfg.Listen), getenv, readBeside(path, getenv))
	host, port, err := net.SplitHostPort(withHost(listen))
	if urlErr != nil || publicURL == "" && (listenErr != nil || err != nil) {
		return nil
	}
	cfg.PublicURL = canonicalOrigin(cmp.Or(publicURL, derivePublicURL(host, port, file.TLS != nil)))
	for slug, s := range file.Servers {
		for i, way := range s.Accept {
			s.Accept[i] = Keyword(way, AcceptAPIKey, AcceptOAuth, AcceptAnonymous)
		}
		disabled, _ := expand(s.Disabled, getenv, readBeside(path, getenv))
		cfg.Servers[slug] = &Server{Slug: slug, Accept: s.Accept, Disabled: truths[fold(disabled)]}
	}
	return cfg
}
