package config

import "testing"

func TestAPersonsSecretStandsOnlyWhereTheFileItselfPutsIt(t *testing.T) {
	s := parse(t, one+`headers: {A: "${user:a}:${user:b-2}", B: "$${user:c} ${V}"}`, "V", "${user:d}").Servers["up"]
	if own := s.With(map[string]string{"a": "${user:b-2}", "b-2": "2"}); len(s.UserSecrets) != 2 || own.Headers["A"] != "${user:b-2}:2" || own.Headers["B"] != "${user:c} ${user:d}" {
		t.Errorf("got %q and %v", own.Headers, s.UserSecrets)
	}
	const command = "servers:\n  up:\n    command: c\n    "
	for text, want := range map[string]string{
		command + `args: ["${user:a}"]`:                     "4:12: may stand only in a value of a server's headers or env",
		one + `passthrough_headers: {A: "${user:a}"}`:       "4:30: may stand only in",
		one + `headers: {A: "\0a\0"}`:                       "4:18: NUL",
		one + "user_secrets: {a: {label: A}}":               "4:20: no value of headers or env has ${user:a}",
		command + "env: {PATH: '${user:a}'}":                "4:11: would choose the program",
		one + "connection: shared":                          "4:5: works only with auth_type: oauth_auto",
		command + "shared: true\n    env: {A: '${user:a}'}": "4:5: cannot have one person's",
	} {
		wantProblems(t, text, want)
	}
}
