// Package diagnosis is doctor, which tries each layer live, and explain, which says how a credential fares at each check.
package diagnosis

import (
	"net/http"
	"slices"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/mcpgw/mcpgw/internal/refusal"
)

// The outcomes of a check.
const (
	OK      = "ok"
	Warning = "warning"
	Failed  = "failed"
	Skipped = "skipped"
)

// Check is one step and how it went.
type Check struct {
	Subject string `json:"subject,omitempty"`
	Name    string `json:"name"`
	Outcome string `json:"outcome"`
	Detail  string `json:"detail,omitempty"`
	Remedy  string `json:"remedy,omitempty"`
}

// Report is the answer of doctor or explain.
type Report struct {
	OK     bool    `json:"ok"`
	Checks []Check `json:"checks"`
	// The rest is set by explain: how the caller would be answered, or what the upstream would get, with secrets masked.
	Status  int            `json:"status,omitzero"`
	Reason  refusal.Reason `json:"reason,omitempty"`
	Headers http.Header    `json:"headers,omitempty"`
}

// NewReport returns the report of these checks.
func NewReport(checks []Check) *Report {
	return &Report{OK: !slices.ContainsFunc(checks, func(c Check) bool { return c.Outcome == Failed }), Checks: checks}
}

// List collects the checks of one subject.
type List struct {
	Subject string
	Checks  []Check
}

// Add notes a check.
func (l *List) Add(name, outcome, detail, remedy string) {
	l.Checks = append(l.Checks, Check{l.Subject, name, outcome, detail, remedy})
}

// Result notes a check that found detail or failed with err, and reports whether it passed.
func (l *List) Result(name, detail string, err error, remedy string) bool {
	if err != nil {
		l.Add(name, Failed, err.Error(), remedy)
		return false
	}
	l.Add(name, OK, detail, "")
	return true
}

// Question is what explain is asked.
type Question struct {
	Server     string            `json:"server"`
	Tool       string            `json:"tool,omitempty"`
	Arguments  jsontext.Value    `json:"arguments,omitzero"` // of the tool
	Prompt     string            `json:"prompt,omitempty"`
	Resource   string            `json:"resource,omitempty"`
	Credential string            `json:"credential"`
	Headers    map[string]string `json:"headers,omitempty"`
}
