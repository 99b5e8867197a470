package config

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestWebhooksAreChecked(t *testing.T) {
	wantProblems(t, `servers: {}
webhooks:
  - {url: "https://example.com/hush", secret: whsec_aHVzaGh1c2hodXNoaHVzaGh1c2hodXNo, events: [key_created]}
  - {url: "https://example.com/hush", secret: hush-hush-hush-hush-hush-hush-hush}
  - {url: "https://example.com/hush", secret: whsec_hush}
  - {url: "https://example.com/hush"}
  - {secret: whsec_aHVzaGh1c2hodXNoaHVzaGh1c2hodXNo, events: [approval_request]}
  - {url: "${UNSET}", secret: "${UNSET}"}
`, "4:39: needs a secret", "5:39: needs a secret", "6:5: needs a secret", "7:5: needs url", `7:63: did you mean "approval_requested"?`,
		"8:11: UNSET is not set", "8:31: UNSET is not set")
}

func TestAWebhookCanAskForEveryEventThatIsRecorded(t *testing.T) {
	recorded := regexp.MustCompile(`(?:audit\.Event\{Type: |httpapi\.Event\([\w.()]+, |\.record\(ctx, )"([a-z_]+)"`)
	constant := regexp.MustCompile(`(?m)^\t[A-Z]\w+ += "([a-z_]+)"$`)
	found := 0
	for _, dir := range []string{"..", "../../oauth", "../../serverauth"} {
		err := filepath.WalkDir(dir, func(path string, _ fs.DirEntry, err error) error {
			if err != nil || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
				return err
			}
			source, err := os.ReadFile(path)
			matches := recorded.FindAllSubmatch(source, -1)
			if filepath.Base(filepath.Dir(path)) == "audit" {
				matches = append(matches, constant.FindAllSubmatch(source, -1)...)
			}
			for _, m := range matches {
				if found++; !slices.Contains(EventTypes(), string(m[1])) {
					t.Errorf("%s has the event %s, which EventTypes lacks", path, m[1])
				}
			}
			return err
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	if found < 30 {
		t.Errorf("only %d events were found", found)
	}
}
