package config

import "testing"

func TestABadRuleIsReportedWhereItIsWrong(t *testing.T) {
	const rule = one + "tools:\n      rules:\n        - tools: [t]\n          "
	for text, want := range map[string]string{
		rule + "when: args.a > 1 && nope":                             "7:31: undeclared reference to 'nope'",
		rule + `when: "args.a > > 1"`:                                 "7:27: Syntax error",
		rule + "when: |\n            true &&\n            nope":       "9:13: undeclared reference",
		rule + "when: user":                                           "7:17: must be true or false",
		rule + "when: args.a * 2 > 1":                                 "7:24: as in 2.0",
		rule + "when: args.a.matches('(')":                            "7:32: matches",
		rule + "when: called('up', tool, duration('1h'))":             "7:24: all written out",
		rule + "when: called('upp', 't', duration('1h'))":             `7:11: did you mean "up"`,
		rule + "when: ''":                                             "7:11: when is empty",
		rule + "then: aks":                                            `7:11: did you mean "ask"`,
		rule + "then: ask\n          approvers: {}":                   "8:11: at least one claim",
		rule + "then: deny\n          approvers: {a: {values: [b]}}":  "8:11: goes with then: ask",
		rule + "then: ask\n          claimValues: {a: {values: [b]}}": "6:11: write two rules",
		one + "prompts: {rules: [{names: [p], then: deny}]}":          "4:23: are for tools",
	} {
		wantProblems(t, text, want)
	}
}
