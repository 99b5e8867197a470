package authtype

import (
	"reflect"
	"strings"
	"testing"
)

func TestChallengesAreReadWhateverTheirShape(t *testing.T) {
	for header, want := range map[string]Challenge{
		``:       {},
		`Bearer`: {},
		`Bearer error=invalid_token,scope="a  b"`:                     {Code: "invalid_token", Scope: []string{"a", "b"}},
		`Bearer Resource_Metadata = "x", resource_metadata="y?a=b"`:   {ResourceMetadata: []string{"x", "y?a=b"}},
		`Bearer error_description="not \"scope=x\", error=y", scope=`: {},
		`Bearer error="invalid_token", DPoP error="use_dpop_nonce"`:   {Code: "use_dpop_nonce"},
		`Bearer scope="open`: {Scope: []string{"open"}},
	} {
		if got := parseChallenge([]string{header}); !reflect.DeepEqual(*got, want) {
			t.Errorf("%s: got %+v, want %+v", header, *got, want)
		}
	}
}

func FuzzChallengeStaysBounded(f *testing.F) {
	f.Add(`Bearer scope="a b", resource_metadata="x\`)
	f.Add(`resource_metadata=a resource_metadata=b resource_metadata=c resource_metadata=d`)
	f.Fuzz(func(t *testing.T, header string) {
		c := parseChallenge([]string{header})
		if len(c.ResourceMetadata) > 3 || len(c.Scope) > maxScopes || len(strings.Fields(strings.Join(c.Scope, " "))) != len(c.Scope) {
			t.Errorf("got %+v", *c)
		}
	})
}
