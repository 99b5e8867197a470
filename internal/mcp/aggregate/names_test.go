package aggregate

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestNamesAreShortAndUniqueAndLeadBackToTheirServer(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	// Long runs of one letter make names that differ only past the point at which they are cut.
	word := func(longest int, pieces ...string) string {
		text := strings.Repeat("a", random.IntN(2)*random.IntN(longest))
		for range 1 + random.IntN(6) {
			text += pieces[random.IntN(len(pieces))]
		}
		return text
	}
	servers := map[string]bool{}
	for len(servers) < 100 {
		if server := word(70, "a", "b", "_", "-"); !strings.Contains(server, separator) && strings.ContainsAny(server[:1], "ab") {
			servers[server] = true
		}
	}
	var names []string
	for range 100 {
		names = append(names, word(80, "a", "_", "__", "é", "🙂", "_01234567"))
	}
	owners, sorted := map[string][2]string{}, slices.Sorted(maps.Keys(servers))
	for server := range servers {
		for _, name := range names {
			public, own := Name(server, name), [2]string{server, name}
			if known, taken := owners[public]; len(public) > MaxName || !utf8.ValidString(public) || taken && known != own {
				t.Fatalf("%q is named %q, and so is %q", own, public, known)
			}
			owners[public] = own
			if found, rest := cutServer(public, sorted); found != server || rest != name && !isShortened(public) {
				t.Fatalf("%q is named %q, which gives %q and %q", own, public, found, rest)
			}
			if found, _ := cutServer(public, slices.DeleteFunc(slices.Clone(sorted), func(s string) bool { return s == server })); found != "" {
				t.Fatalf("%q is named %q, which the server %q takes for its own", own, public, found)
			}
		}
	}
}
