package importer

import (
	"maps"
	"path/filepath"
	"slices"
	"strings"
)

// projectFolder stands for the client's project until a value is settled, so that no folder's name passes for a secret.
const projectFolder = "${WORKSPACE_FOLDER}"

var (
	// The last two forms are a file's name, such as server.py, and a path to one, such as dist/index.js.
	relativePath = lazy(`(^|=)(\.\.?($|[/\\:])|\.?\w[\w-]*([/\\][\w.-]+)*\.(m?[jt]s|cjs|py|rb|php|sh|jar|dll|jsonc?|ya?ml|toml|db|sqlite3?|env)$)`)
	rootedPath   = lazy(`^([/\\~]|[A-Za-z]:|\$\{)`)
	tilde        = lazy(`^(-[\w-]+=)?~(/|$)`)
)

// folder returns the name of the folder that holds the file.
func (f *file) folder() string { return filepath.Base(filepath.Dir(f.Path)) }

// project returns the folder of the project that the file belongs to, or "" if its place does not tell.
func (f *file) project() string {
	dir, name := filepath.Dir(f.Path), filepath.Base(f.Path)
	switch {
	case slices.Contains([]string{".cursor", ".vscode", ".gemini", ".codex", ".opencode"}, f.folder()):
		dir = filepath.Dir(dir)
	case name == ".mcp.json":
	case strings.HasPrefix(name, "opencode.") && filepath.Base(filepath.Dir(dir)) != ".config":
	default:
		return ""
	}
	if dir == filepath.Clean(f.Home) {
		return ""
	}
	return dir
}

// dependsOnProject reports whether the entry plainly has a path that starts at the client's project.
func (e *entry) dependsOnProject() bool {
	isRelative := func(path string) bool { return path != "" && !rootedPath().MatchString(path) }
	if isRelative(e.dir) || isRelative(e.command) && strings.ContainsAny(e.command, `/\`) {
		return true
	}
	values := slices.AppendSeq(append([]string{e.command, e.dir}, e.args...), maps.Values(e.env))
	return slices.ContainsFunc(values, func(value string) bool {
		return strings.Contains(value, projectFolder) || e.dir == "" && relativePath().MatchString(withDefaults(value))
	})
}

// workingDir returns the folder in which the client runs the command. With that as cwd, every relative path keeps its meaning.
func (e *entry) workingDir() string {
	switch {
	case rootedPath().MatchString(e.dir):
		return expandTilde(e.dir)
	case e.project != "":
		e.note("has a cwd in its project %q, where the client runs it and where its relative paths start", e.project)
		if relative := strings.TrimPrefix(e.dir, "./"); relative != "" && relative != "." {
			return projectFolder + "/" + relative
		}
		return projectFolder
	case e.dependsOnProject():
		e.note("has a path that starts in the client's project, which the file's place does not tell; set cwd to that folder")
	}
	return e.dir
}

// expandTilde spells out the home directory at the start of a value, or of a flag's value.
func expandTilde(value string) string { return tilde().ReplaceAllString(value, "${1}$${HOME}${2}") }

// resolve returns the absolute form of a path that is relative to the file.
func (f *file) resolve(path string) string {
	if rest, ok := strings.CutPrefix(path, "~/"); ok && f.Home != "" {
		return filepath.Join(f.Home, rest)
	}
	if rootedPath().MatchString(path) {
		return path
	}
	return filepath.Join(filepath.Dir(f.Path), path)
}
