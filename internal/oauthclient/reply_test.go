package oauthclient

import "testing"

func TestRepliesAreReadInEveryShape(t *testing.T) {
	for body, want := range map[string]string{
		`{"access_token":"t","expires_in":3599.5}`:                       "access_token=t&expires_in=3599",
		`{"access_token":"t","expires_in":"0.5","scope":["a","b"]}`:      "access_token=t&expires_in=1&scope=a+b",
		"\ufeff" + `{"access_token":"t","expires_in":1e12,"error":null}`: "access_token=t&expires_in=2147483647",
		"access_token=t&expires_in=60.25\n":                              "access_token=t&expires_in=60",
		`{"access_token":{"t":1},"team":{"id":1}}`:                       "",
	} {
		if got := asForm([]byte(body)).Encode(); got != want {
			t.Errorf("%s reads as %s, want %s", body, got, want)
		}
	}
}
