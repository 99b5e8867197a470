package config

import (
	"embed"
	"regexp"
	"strings"
)

// sources are the files that declare the blocks. Reflection cannot see comments, and a generated copy could go stale.
//
//go:embed auth.go call_log.go config.go directory.go listing.go personal.go sandbox.go server.go tenants.go
//go:embed tool_policy.go webhooks.go
var sources embed.FS

// descriptions returns the comment at the end of each tagged field's line as a sentence, by "Type.Field".
// It relies on gofmt's layout, since go/parser would add half a megabyte to the binary.
func descriptions() map[string]string {
	found := map[string]string{ // of the one block that another package declares
		"Rule.Values":    "The values, or patterns, that the claim is compared with.",
		"Rule.MatchType": "How the claim is compared with the values.",
	}
	declaration := regexp.MustCompile("(?m)^type (\\w+) struct|^\t(\\w+) .*` +// (\\S)([^\r\n]*)")
	files, _ := sources.ReadDir(".") // what is embedded can always be read
	for _, file := range files {
		text, _ := sources.ReadFile(file.Name())
		block := ""
		for _, match := range declaration.FindAllStringSubmatch(string(text), -1) {
			if match[1] != "" {
				block = match[1]
			} else {
				found[block+"."+match[2]] = strings.ToUpper(match[3]) + strings.TrimSuffix(match[4], ".") + "."
			}
		}
	}
	return found
}
