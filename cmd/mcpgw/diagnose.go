package main

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/spf13/cobra"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/operate/admin"
	"github.com/mcpgw/mcpgw/internal/operate/diagnosis"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

func (a *app) doctorCommand() *cobra.Command {
	return &cobra.Command{
		Use: "doctor [SERVER]", Short: "Try each layer live, and say how to mend what fails", Args: cobra.MaximumNArgs(1),
		Example: "  mcpgw doctor\n  mcpgw doctor demo", ValidArgsFunction: a.completeServers,
		RunE: func(cmd *cobra.Command, args []string) error {
			loaded := false
			c, err := a.connect(cmd, purpose{beforeOpen: func(*config.Config) error {
				loaded = true
				return nil
			}})
			if err != nil && loaded {
				l := diagnosis.List{Subject: "gateway"}
				l.Result("store", "", err, "Check data_dir or redis_url, and the master secret.")
				return (&client{Command: cmd, asJSON: a.asJSON}).printReport(diagnosis.NewReport(l.Checks), nil)
			} else if err != nil {
				return err
			}
			return errors.Join(c.printReport(tell[diagnosis.Report](c, http.MethodPost, "/doctor", admin.DoctorRequest{Server: strings.Join(args, "")})), c.close())
		},
	}
}

func (a *app) explainCommand() *cobra.Command {
	q := diagnosis.Question{Headers: map[string]string{}}
	var headers []string
	var arguments string
	cmd := a.operation("explain SERVER", "Show how the credential on standard input fares at each check",
		"  mcpgw explain demo < .mcpgw/admin.key\n  mcpgw explain demo --tool echo -H 'X-Tenant-ID: acme' < token.txt", cobra.ExactArgs(1),
		func(c *client, args []string) error {
			q.Server = args[0]
			return c.printReport(tell[diagnosis.Report](c, http.MethodPost, "/explain", q))
		})
	cmd.Long = cmd.Short + ", and the headers that the upstream would get. It calls no tool and spends no quota."
	cmd.ValidArgsFunction = a.completeServers
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) (err error) {
		for _, header := range headers {
			name, value, ok := strings.Cut(header, ":")
			if !ok {
				return errors.New(`--header takes "Name: value"`)
			}
			q.Headers[strings.TrimSpace(name)] = strings.TrimSpace(value)
		}
		if cmd.Flags().Changed("arguments") {
			if q.Arguments = jsontext.Value(arguments); q.Tool == "" || q.Arguments.Kind() != '{' || !q.Arguments.IsValid() {
				return errors.New(`--arguments goes with --tool, and takes a JSON object that has each key once, such as '{"amount": 5}'`)
			}
		}
		q.Credential, err = readSecret(cmd, "API key or token")
		q.Credential = strings.TrimSpace(q.Credential)
		return err
	}
	cmd.Flags().StringVar(&q.Tool, "tool", "", "also check the policy and limits for this `tool`")
	cmd.Flags().StringVar(&arguments, "arguments", "", "also show each rule's verdict on the tool's arguments, as `JSON`")
	cmd.Flags().StringVar(&q.Prompt, "prompt", "", "also check the policy for this `prompt`")
	cmd.Flags().StringVar(&q.Resource, "resource", "", "also check the policy for this `URI`")
	cmd.Flags().StringArrayVarP(&headers, "header", "H", nil, "another `header` that the client sends")
	return cmd
}

// printReport ends the command with status 1 if a check failed.
func (c *client) printReport(report *diagnosis.Report, err error) error {
	err = say(c, report, err, func(r *diagnosis.Report) string {
		var out strings.Builder
		width, subject := 0, ""
		for _, check := range r.Checks {
			width = max(width, len(check.Name))
		}
		for _, check := range r.Checks {
			if check.Subject != subject {
				subject = check.Subject
				fmt.Fprintf(&out, "\n%s\n", subject)
			}
			mark := map[string]string{diagnosis.OK: "ok", diagnosis.Warning: "warn", diagnosis.Failed: "FAIL", diagnosis.Skipped: "-"}[check.Outcome]
			fmt.Fprintf(&out, "  %-4s  %-*s  %s\n", mark, width, check.Name, strings.ReplaceAll(check.Detail, "\n", "; "))
			if check.Remedy != "" {
				fmt.Fprintf(&out, "        %-*s  To mend it: %s\n", width, "", check.Remedy)
			}
		}
		switch {
		case r.Reason == refusal.RuleDenied || r.Reason == refusal.NotApproved:
			fmt.Fprintf(&out, "\nThe call would not be made, and the model would be told why (%s).\n", r.Reason)
		case r.Status == http.StatusOK && r.Reason != "":
			fmt.Fprintf(&out, "\nThe request would get a JSON-RPC error (%s).\n", r.Reason)
		case r.Reason != "":
			fmt.Fprintf(&out, "\nThe request would be refused with status %d (%s).\n", r.Status, r.Reason)
		case r.Headers != nil:
			out.WriteString("\nThe request would pass, and the upstream would get:\n")
		case c.Name() == "explain":
			out.WriteString("\nThe request would pass.\n")
		}
		for _, name := range slices.Sorted(maps.Keys(r.Headers)) {
			fmt.Fprintf(&out, "  %s: %s\n", name, strings.Join(r.Headers[name], ", "))
		}
		return strings.Trim(out.String(), "\n")
	})
	if err == nil && !report.OK {
		return errReported
	}
	return err
}
