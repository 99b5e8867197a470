package config

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"github.com/mcpgw/mcpgw/internal/memory"
	"github.com/mcpgw/mcpgw/internal/textfile"
)

// Getenv looks up an environment variable, as os.LookupEnv does.
type Getenv func(name string) (string, bool)

const maxProblems = 200

var errTooLarge = errors.New("the config is larger than 16 MiB once its aliases and variables are expanded")

// Load reads and checks the file at path. If the file is readable but wrong, the error is a Problems.
func Load(path string, getenv Getenv) (*Config, error) {
	data, err := textfile.Read(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, data, getenv)
}

// Parse is Load for a file's contents. Problems cite path, and relative paths start from its directory.
func Parse(path string, data []byte, getenv Getenv) (*Config, error) {
	data = textfile.Normalize(data)
	l := newLoader(path, data, getenv)
	if root := l.parseYAML(bytes.ToValidUTF8(data, []byte("\ufffd"))); root != nil {
		l.decode(root, reflect.ValueOf(l.cfg).Elem(), "")
		if l.budget >= 0 {
			l.check()
		}
	}
	slices.SortStableFunc(l.problems, func(a, b Problem) int {
		return cmp.Or(cmp.Compare(a.Line, b.Line), cmp.Compare(a.Column, b.Column), cmp.Compare(a.Message, b.Message))
	})
	if l.errors > 0 {
		return nil, slices.Compact(l.problems)
	}
	l.cfg.Warnings = slices.Compact(l.problems)
	return l.cfg, nil
}

type place struct{ line, column int }

// loader holds the state of one Parse. A path names a value, as in "servers/linear/url" or "api_keys/0/name".
type loader struct {
	file     string
	getenv   Getenv
	cfg      *Config
	fields   map[reflect.Type]map[string][]int
	places   map[string]place
	failed   map[string]bool   // paths that have an error already, about which more would only be noise
	dollars  map[string]string // by path, the name in a $NAME that lacks its braces
	problems Problems
	errors   int
	budget   int  // bytes left to expand into
	values   int  // decoded so far, those of aliases included
	depth    int  // of the value being decoded
	badBytes bool // the file is in a legacy code page
	detached bool // it checks a key or a user that is made at run time, and must not change the config

	expressions map[string]*yaml.Node // the value of each "when"
	tokenKeys   []string              // the result of tokenHeaders
}

func newLoader(path string, data []byte, getenv Getenv) *loader {
	l := &loader{
		file: path, getenv: getenv, cfg: &Config{Files: []string{path}}, budget: textfile.MaxBytes,
		places: map[string]place{"": {1, 1}}, failed: map[string]bool{}, badBytes: !utf8.Valid(data),
		fields: map[reflect.Type]map[string][]int{}, dollars: map[string]string{}, expressions: map[string]*yaml.Node{},
	}
	l.cfg.setDefaults()
	l.cfg.Limits.fitMemory()
	return l
}

// maxValues bounds what a file may hold, since a value takes some 400 bytes while it is read, however short it is.
func maxValues() int { return int(memory.Limit() >> 10) }

func errTooDense() error {
	return fmt.Errorf("the config has more than %d values, which is one for each KiB of the memory that the process may use", maxValues())
}

// countValues estimates them by what can stand before one, since the YAML library builds them all before it can be stopped.
func countValues(data []byte) (n int) {
	for _, mark := range []string{"\n", ":", ",", "[", "{", "- ", "? "} {
		n += bytes.Count(data, []byte(mark))
	}
	return n
}

func (l *loader) parseYAML(data []byte) *yaml.Node {
	if countValues(data) > maxValues() {
		l.errorf("", "%v", errTooDense())
		return nil
	}
	decoder := yaml.NewDecoder(bytes.NewReader(respellJSON(data)))
	var doc, second yaml.Node
	err := decoder.Decode(&doc)
	if errors.Is(err, io.EOF) {
		l.errorf("", `the file is empty; it needs a "servers" block (mcpgw init writes an example)`)
		return nil
	}
	if err == nil {
		err = decoder.Decode(&second)
	}
	if err == nil && !isNull(second.Content[0]) {
		l.report(place{second.Line, second.Column}, false, `a second YAML document starts here; remove the "---"`)
	} else if err != nil && !errors.Is(err, io.EOF) {
		l.syntaxError(err, data)
		return nil
	}
	return doc.Content[0]
}

func (l *loader) report(at place, warning bool, message string) {
	if !warning {
		l.errors++
	}
	if len(l.problems) < maxProblems || !warning && l.errors == 1 {
		l.problems = append(l.problems, Problem{File: l.file, Line: at.line, Column: at.column, Message: message, Warning: warning})
	}
}

// errorf reports an error at path, or at the nearest enclosing value that the file has.
func (l *loader) errorf(path, format string, args ...any) {
	for p := path; p != ""; p = parent(p) {
		if l.failed[p] {
			return
		}
	}
	l.report(l.place(path), false, fmt.Sprintf(format, args...))
}

func (l *loader) warnf(path, format string, args ...any) {
	l.report(l.place(path), true, fmt.Sprintf(format, args...))
}

func (l *loader) place(path string) place {
	for !l.has(path) {
		path = parent(path)
	}
	return l.places[path]
}

// has reports whether the file sets the value at path.
func (l *loader) has(path string) bool {
	_, ok := l.places[path]
	return ok
}

func parent(path string) string { return path[:max(0, strings.LastIndexByte(path, '/'))] }

func leaf(path string) string { return path[strings.LastIndexByte(path, '/')+1:] }

func childPath(path, key string) string { return strings.TrimPrefix(path+"/"+key, "/") }

func index(path string, i int) string { return path + "/" + strconv.Itoa(i) }

// watched returns the path of a file that the config names, and notes it so that a change to it is a reload.
func (l *loader) watched(name string) (string, error) {
	name, err := expandHome(name, l.getenv)
	if err != nil {
		return "", err
	}
	if name = l.beside(name); !slices.Contains(l.cfg.Files, name) {
		l.cfg.Files = append(l.cfg.Files, name)
	}
	return name, nil
}

func (l *loader) readFile(name string) ([]byte, error) {
	name, err := l.watched(name)
	if err != nil {
		return nil, err
	}
	return textfile.Read(name)
}
