package main

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/mcpgw/mcpgw/internal/version"
)

// manReference is what mcpgw.1 says beyond the commands and their flags.
const manReference = `.SH ENVIRONMENT
The environment wins over the config file.
An empty variable counts as unset.
.TP
.B MCPGW_CONFIG
The config file, if there is no \fB\-\-config\fR.
.TP
.BR MCP_GATEWAY_BASE_URL ", " REDIS_URL
The config's \fBpublic_url\fR and \fBredis_url\fR.
.TP
.B MCPGW_SECRET_KEY
The master secret, of 32 characters or more.
If it is unset, one is generated into \fBdata_dir\fR.
Redis requires it.
.TP
.B MCPGW_SECRET_KEY_PREVIOUS
The old master secret, during a rotation.
.TP
.B JWT_PRIVATE_KEY
The RSA key that signs identity JWTs, as PEM.
If it is unset, the store keeps one.
.TP
.BR MCPGW_URL ", " MCPGW_API_KEY
A gateway elsewhere for the commands to work on, and the key to show it.
.TP
.BR MCPGW_LOG_FORMAT ", " MCPGW_LOG_LEVEL
The defaults of \fB\-\-log\-format\fR and \fB\-\-log\-level\fR.
.TP
.BR HTTPS_PROXY ", " HTTP_PROXY ", " NO_PROXY
The proxy for requests to servers and identity providers.
.TP
.B OTEL_*
Where traces go, as OpenTelemetry defines it.
.SH FILES
.TP
.I servers.yaml
The config, in the working directory.
.TP
.I servers.schema.json
Its JSON Schema, which \fBmcpgw init\fR writes for editors.
.TP
.I .mcpgw/
The default \fBdata_dir\fR, beside the config.
It holds the embedded store.
.TP
.I .mcpgw/secret.key
The generated master secret.
A backup cannot be restored without it.
.TP
.I .mcpgw/admin.key
The admin key that the first start makes.
.TP
.IR /etc/mcpgw/servers.yaml ", " /var/lib/mcpgw/
The config and \fBdata_dir\fR of the packaged service.
.SH "EXIT STATUS"
0 on success, and 1 on any failure.
`

func manCommand() *cobra.Command {
	return &cobra.Command{
		Use: "man DIR", Short: "Write a man page for every command into a directory", Args: cobra.ExactArgs(1),
		Long: "Write a man page for every command into a directory, which is made if need be.\n" +
			"The pages are dated by $SOURCE_DATE_EPOCH if it is set.",
		Example: "  mcpgw man ~/.local/share/man/man1",
		RunE: func(cmd *cobra.Command, args []string) error {
			date, err := sourceDate()
			if err != nil {
				return err
			}
			if err := os.MkdirAll(args[0], 0o755); err != nil {
				return err
			}
			return writeManPages(cmd.Root(), args[0], date)
		},
	}
}

// sourceDate returns the date of a reproducible build, or else today's.
func sourceDate() (time.Time, error) {
	epoch := os.Getenv("SOURCE_DATE_EPOCH")
	if epoch == "" {
		return time.Now(), nil
	}
	seconds, err := strconv.ParseInt(epoch, 10, 64)
	if err != nil {
		return time.Time{}, fmt.Errorf("SOURCE_DATE_EPOCH must be a number of seconds, not %q", epoch)
	}
	return time.Unix(seconds, 0).UTC(), nil
}

func writeManPages(cmd *cobra.Command, dir string, date time.Time) error {
	for _, sub := range subcommands(cmd) {
		if err := writeManPages(sub, dir, date); err != nil {
			return err
		}
	}
	path := filepath.Join(dir, manName(cmd)+".1")
	return os.WriteFile(path, []byte(manPage(cmd, date)), 0o644)
}

func subcommands(cmd *cobra.Command) []*cobra.Command {
	return slices.DeleteFunc(slices.Clone(cmd.Commands()), func(sub *cobra.Command) bool { return !sub.IsAvailableCommand() })
}

func manName(cmd *cobra.Command) string { return strings.ReplaceAll(cmd.CommandPath(), " ", "-") }

func manPage(cmd *cobra.Command, date time.Time) string {
	cmd.InitDefaultHelpFlag()
	cmd.InitDefaultVersionFlag()
	var page roff
	page.line(`.TH "%s" 1 %s "mcpgw %s" "mcpgw manual"`,
		escapeRoff(strings.ToUpper(manName(cmd))), date.Format(time.DateOnly), escapeRoff(version.String()))
	page.line(".nh\n.ad l") // A hyphenated flag or path would be misread.
	page.line(".SH NAME\n%s \\- %s", escapeRoff(manName(cmd)), escapeRoff(cmd.Short))

	page.line(".SH SYNOPSIS")
	path := escapeRoff(cmd.CommandPath())
	if cmd.Runnable() {
		page.line("\\fB%s\\fR%s\n.br", path, escapeRoff(strings.TrimPrefix(cmd.UseLine(), cmd.CommandPath())))
	}
	if cmd.HasAvailableSubCommands() {
		page.line(`\fB%s\fR COMMAND`, path)
	}

	page.line(".SH DESCRIPTION")
	page.prose(cmp.Or(cmd.Long, cmd.Short+"."))
	if cmd.HasAvailableSubCommands() {
		page.line(".SH COMMANDS")
	}
	for _, sub := range subcommands(cmd) {
		page.line(".TP\n.BR %s (1)\n%s", escapeRoff(manName(sub)), escapeRoff(sub.Short))
	}
	page.line(".SH OPTIONS")
	for _, flags := range []*pflag.FlagSet{cmd.LocalFlags(), cmd.InheritedFlags()} {
		flags.VisitAll(page.flag)
	}
	if cmd.HasExample() {
		page.line(".SH EXAMPLES")
		page.code(cmd.Example)
	}
	if cmd.HasParent() {
		page.line(".SH \"SEE ALSO\"\n.BR %s (1)", escapeRoff(manName(cmd.Parent())))
	} else {
		page.WriteString(manReference)
	}
	return page.String()
}
