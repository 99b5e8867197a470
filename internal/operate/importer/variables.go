package importer

import (
	"cmp"
	"fmt"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// syntax rewrites a value from a client's way of naming variables to that of servers.yaml.
type syntax func(e *entry, value string) string

const braced = `\$\{(?:\$\{[^{}]*\}|[^}])*\}` // a default may itself hold a variable

var (
	// Gemini CLI's files travel under other names, and no real token looks like the last form.
	editorReference   = lazy(braced + `|^Bearer \$[A-Z_][A-Z0-9_]*$`)
	geminiReference   = lazy(braced + `|\$[A-Za-z_]\w*|^%[A-Z_]{3,}%`)
	opencodeReference = lazy(`\{(env|file):[^}]+\}`)
	isVariableName    = lazy(`^[A-Za-z_]\w*$`)
	notInName         = lazy(`[^A-Z0-9]+`)
)

func noSyntax(_ *entry, value string) string  { return escape(value) }
func ownSyntax(_ *entry, value string) string { return value }

func editorSyntax(e *entry, value string) string {
	return translate(value, editorReference(), func(match string) string {
		if name, ok := strings.CutPrefix(match, "Bearer $"); ok {
			return "Bearer " + e.variable(name)
		}
		return e.editorVariable(match)
	})
}

func geminiSyntax(e *entry, value string) string {
	return translate(value, geminiReference(), func(match string) string {
		switch name := strings.Trim(match, "$%"); {
		case strings.HasPrefix(match, "${"):
			return e.editorVariable(match)
		case name == strings.ToUpper(name):
			return e.variable(name)
		}
		e.note("has a $ before a name with small letters, which may be part of a password and was taken for text")
		return escape(match)
	})
}

func opencodeSyntax(e *entry, value string) string {
	return translate(value, opencodeReference(), func(match string) string {
		kind, name, _ := strings.Cut(match[1:len(match)-1], ":")
		if kind == "env" {
			return e.variable(name)
		}
		if path := e.file.resolve(name); !strings.Contains(path, "}") {
			return "${file:" + path + "}"
		}
		return e.variable(match)
	})
}

// translate replaces each match, and escapes the text between them.
func translate(value string, references *regexp.Regexp, replace func(match string) string) string {
	var out strings.Builder
	end := 0
	for _, at := range references.FindAllStringIndex(value, -1) {
		out.WriteString(escape(value[end:at[0]]) + replace(value[at[0]:at[1]]))
		end = at[1]
	}
	return out.String() + escape(value[end:])
}

// editorVariable translates ${NAME}, ${NAME:-default}, ${env:NAME}, ${input:ID} and the editors' own variables.
func (e *entry) editorVariable(match string) string {
	name, fallback, hasFallback := strings.Cut(strings.TrimPrefix(match[2:len(match)-1], "env:"), ":-")
	switch name {
	case "userHome":
		return "${HOME}"
	case "pathSeparator", "/":
		return "/"
	case "workspaceFolder", "workspaceRoot", "workspacePath", "CLAUDE_PROJECT_DIR":
		e.remarks["WORKSPACE_FOLDER"] = "set to the folder of the client's project"
		return projectFolder
	case "workspaceFolderBasename":
		if e.project != "" {
			return escape(filepath.Base(e.project))
		}
	}
	if id, ok := strings.CutPrefix(name, "input:"); ok {
		fallback = e.file.inputDefault(id)
		hasFallback = fallback != ""
	}
	reference := e.variable(name)
	switch {
	case !hasFallback:
		return reference
	case strings.ContainsAny(fallback, "$}") || isSecretDefault(name, fallback):
		return e.withoutDefault(reference[2 : len(reference)-1])
	}
	return strings.TrimSuffix(reference, "}") + ":-" + fallback + "}"
}

// inputDefault returns what VS Code offers for an input that is not a password.
func (f *file) inputDefault(id string) string {
	for _, input := range rpc.As[[]rpc.Object](f.root["inputs"]) {
		if input.String("id") == id && textOf(input["password"]) != "true" {
			return input.String("default")
		}
	}
	return ""
}

// variable returns a reference to the environment. What only the client can fill in gets a variable named after it.
func (e *entry) variable(name string) string {
	if !isVariableName().MatchString(name) {
		own := variableName(strings.TrimPrefix(name, "input:"))
		e.remarks[own] = fmt.Sprintf("set to what the client filled in for %q", name)
		name = own
	}
	e.file.variables[name] = true
	return "${" + name + "}"
}

func (e *entry) withoutDefault(name string) string {
	e.remarks[name] = "in the gateway's environment; its default was not copied, since it may be a secret or holds a variable"
	return "${" + name + "}"
}

func variableName(text string) string {
	name := strings.Trim(notInName().ReplaceAllString(strings.ToUpper(text), "_"), "_")
	if name == "" || name[0] <= '9' {
		return "MCP_" + name
	}
	return name
}

// settle fills in the project's folder, and notes what else a finished value needs.
func (e *entry) settle(value string) string {
	return eachReference(value, func(reference, name, fallback string) string {
		switch path, isFile := strings.CutPrefix(name, "file:"); {
		case reference == projectFolder && e.project != "":
			return escape(e.project)
		case isFile:
			e.note("has the gateway read the file %q", path+fallback)
		case name != "HOME" && fallback == "":
			e.note("needs %s %s", name, cmp.Or(e.remarks[name], "in the gateway's environment"))
		}
		return reference
	})
}
