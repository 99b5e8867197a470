package stdio

import (
	"io"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/redact"
)

// redactedOutput returns a process's standard output without the secrets that it was started with.
func redactedOutput(stdout io.Reader, s *config.Server) io.Reader {
	if !s.Redact {
		return stdout
	}
	return redact.New(redact.Of(s)...).Reader(stdout, redact.JSON)
}

// redactedErrors returns standard error without any value of env. It goes to the log, so redact: false does not apply.
func redactedErrors(stderr io.Reader, s *config.Server) io.Reader {
	return redact.New(redact.Suspects(s)...).Reader(stderr, redact.Text)
}
