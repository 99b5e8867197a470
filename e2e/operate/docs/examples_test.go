package docs

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/jose"
	"github.com/mcpgw/mcpgw/internal/secret"
)

func keyAndCertificate(t *testing.T) (key, certificate string) {
	private, err := rsa.GenerateKey(rand.Reader, 2048)
	gwtest.Must(t, err)
	der, err := x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, private.Public(), private)
	gwtest.Must(t, err)
	key, err = jose.EncodePrivateKey(private)
	gwtest.Must(t, err)
	return key, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der}))
}

func TestEveryYAMLBlockIsAValidConfig(t *testing.T) {
	key, certificate := keyAndCertificate(t)
	// valueFor returns something that suits a variable or a file of this name.
	valueFor := func(name string) string {
		switch name = strings.ToLower(name); {
		case strings.Contains(name, "private") || strings.Contains(name, "key.pem") || strings.HasSuffix(name, ".key") || strings.HasPrefix(name, "key_file"):
			return key
		case strings.HasPrefix(name, "cert_file") || strings.HasPrefix(name, "ca_file"):
			return certificate
		case strings.HasSuffix(name, ".pem"):
			return key
		case strings.Contains(name, "password_hash"):
			return secret.HashPassword("a password")
		case strings.Contains(name, "redis_url"):
			return "redis://localhost"
		case strings.Contains(name, "url"):
			return "https://example.com"
		}
		return secret.Hash(name)
	}
	checked := 0
	for _, p := range pages(t) {
		for _, b := range p.blocks {
			if b.language != "yaml" && b.language != "yml" {
				continue
			}
			dir, env := t.TempDir(), gwtest.Env{"MCPGW_SECRET_KEY": secret.Random()}
			for _, variable := range regexp.MustCompile(`\$\{(\w+)}`).FindAllStringSubmatch(b.text, -1) {
				env[variable[1]] = valueFor(variable[1])
			}
			// Each file that the example names is made in dir, and the example is pointed there.
			file := regexp.MustCompile(`(\$\{file:|\w+_file: *"?)([\w./-]+)`)
			text := file.ReplaceAllStringFunc(b.text, func(setting string) string {
				parts := file.FindStringSubmatch(setting)
				name := strings.ReplaceAll(parts[2], "/", "_")
				gwtest.Must(t, os.WriteFile(filepath.Join(dir, name), []byte(valueFor(setting)), 0o600))
				return parts[1] + name
			})
			if _, err := config.Parse(filepath.Join(dir, "block"), []byte(text), env.Lookup); err != nil {
				t.Errorf("%s:%d: %s", p.name, b.line, strings.ReplaceAll(err.Error(), dir+"/", ""))
			}
			checked++
		}
	}
	if t.Logf("%d blocks", checked); checked == 0 {
		t.Error("no block was found")
	}
}

// commandLines returns the arguments of each use of mcpgw in a page's code spans and shell blocks.
func commandLines(p page) (lines []string) {
	var texts []string
	for _, span := range codeSpan.FindAllStringSubmatch(p.prose, -1) {
		texts = append(texts, strings.ReplaceAll(span[1], "\n", " "))
	}
	for _, b := range p.blocks {
		if b.language == "sh" || b.language == "bash" || b.language == "shell" || b.language == "console" || b.language == "" {
			texts = append(texts, strings.ReplaceAll(b.text, "\\\n", " "))
		}
	}
	use := regexp.MustCompile(`(?m)(?:^\s*|\$ |[(|;&] *|sudo -u \w+ |=\S+ |bin/|\./)mcpgw ([a-z-][^\n|;&<>#)]*)`)
	for _, text := range texts {
		for _, match := range use.FindAllStringSubmatch(text, -1) {
			lines = append(lines, regexp.MustCompile(`'[^']*'|"[^"]*"`).ReplaceAllString(match[1], "QUOTED"))
		}
	}
	return lines
}

func TestEveryCommandAndFlagExists(t *testing.T) {
	helps := map[string]string{}
	help := func(path string) string {
		if helps[path] == "" {
			out, err := gwtest.Command(t, gwtest.Binary(t), strings.Fields(path+" --help")...).Output()
			gwtest.Must(t, err)
			helps[path] = string(out)
		}
		return helps[path]
	}
	checked := 0
	for _, p := range pages(t) {
		for _, line := range commandLines(p) {
			path, takesValue := "", false
			for word := range strings.FieldsSeq(strings.NewReplacer("[", "", "]", "").Replace(line)) {
				flag, _, assigned := strings.Cut(word, "=")
				switch {
				case takesValue:
					takesValue = false
				case strings.HasPrefix(word, "-"):
					entry := regexp.MustCompile(`(?m)^ +(?:-\w, )?` + regexp.QuoteMeta(flag) + `(?:, --[\w-]+)?( \S+)?  `).FindStringSubmatch(help(path))
					if takesValue = entry != nil && entry[1] != "" && !assigned; entry == nil {
						t.Errorf("%s: mcpgw %s: there is no flag %s", p.name, line, flag)
					}
				case !strings.Contains(help(path), " [command]") || word == "…" || word == "COMMAND": // an argument
				case regexp.MustCompile(`(?m)^  ` + regexp.QuoteMeta(word) + ` +[A-Z]`).MatchString(help(path)):
					path += " " + word
				default:
					t.Errorf("%s: mcpgw %s: there is no command %s", p.name, line, word)
				}
			}
			checked++
		}
	}
	if t.Logf("%d commands", checked); checked == 0 {
		t.Error("no command was found")
	}
}
