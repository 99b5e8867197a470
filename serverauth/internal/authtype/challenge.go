package authtype

import (
	"fmt"
	"net/http"
	"strings"
)

// Challenge is what a server said when it refused a credential.
type Challenge struct {
	Status           int
	Code             string
	Scope            []string
	ResourceMetadata []string // some servers send two
}

func (c *Challenge) Error() string {
	return fmt.Sprintf("it answered with status %d, error %.40q, scope %.200q", c.Status, c.Code, strings.Join(c.Scope, " "))
}

// InsufficientScope reports whether the token is good but allows too little.
func (c *Challenge) InsufficientScope() bool { return c.Code == "insufficient_scope" }

// challengeOf returns nil unless the response refuses the credential. A 403 with no challenge is the server's own answer.
func challengeOf(resp *http.Response) *Challenge {
	if resp.StatusCode != http.StatusUnauthorized && resp.StatusCode != http.StatusForbidden {
		return nil
	}
	c := parseChallenge(resp.Header.Values("WWW-Authenticate"))
	if c.Status = resp.StatusCode; c.Status == http.StatusForbidden && !c.InsufficientScope() {
		return nil
	}
	return c
}

// parseChallenge reads the parameters of every challenge, whatever its scheme.
func parseChallenge(values []string) *Challenge {
	c := &Challenge{}
	for _, rest := range values {
		for {
			before, after, found := strings.Cut(rest, "=")
			if !found {
				break
			}
			before = strings.TrimRight(before, " \t")
			var value string
			value, rest = cutValue(strings.TrimLeft(after, " \t"))
			switch strings.ToLower(before[strings.LastIndexAny(before, " \t,")+1:]) {
			case "error":
				if c.Code == "" || value == "use_dpop_nonce" {
					c.Code = value
				}
			case "scope":
				c.Scope = union(c.Scope, strings.Fields(value))
			case "resource_metadata":
				if len(c.ResourceMetadata) < 3 {
					c.ResourceMetadata = union(c.ResourceMetadata, []string{value})
				}
			}
		}
	}
	return c
}

func cutValue(s string) (value, rest string) {
	if !strings.HasPrefix(s, `"`) {
		end := strings.IndexAny(s, ", \t")
		if end < 0 {
			end = len(s)
		}
		return s[:end], s[end:]
	}
	var out strings.Builder
	for i := 1; i < len(s); i++ {
		if s[i] == '"' {
			return out.String(), s[i+1:]
		}
		if s[i] == '\\' && i+1 < len(s) {
			i++
		}
		out.WriteByte(s[i])
	}
	return out.String(), ""
}

// maxScopes bounds what a server can make the gateway ask for and store.
const maxScopes = 200

// union returns a, and then the members of b that it lacks.
func union(a, b []string) []string {
	all, seen := []string(nil), map[string]bool{}
	for _, list := range [][]string{a, b} {
		for _, s := range list {
			if !seen[s] && len(all) < maxScopes {
				all, seen[s] = append(all, s), true
			}
		}
	}
	return all
}
