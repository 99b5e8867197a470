package stdio

import (
	"io"
	"strings"

	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/redact"
)

// maxEarlier is how many forwarded tokens are remembered beside the latest. A shared process gets those of many callers.
const maxEarlier = 32

// redactor takes what a process was given out of what it writes.
type redactor struct {
	settings       *config.Server
	output, errors *redact.History
}

func newRedactor(s *config.Server) *redactor {
	return &redactor{s, redact.NewHistory(redact.Of(s), maxEarlier), redact.NewHistory(redact.Suspects(s), maxEarlier)}
}

func (r *redactor) stdout(source io.Reader) io.Reader {
	if !r.settings.Redact {
		return source
	}
	return redact.NewReader(source, redact.JSON, r.output.Secrets)
}

// stderr loses the values of env that have 8 or more bytes, but for PATH and HOME, and the arguments that look like secrets.
// It goes to the log, so redact: false does not apply.
func (r *redactor) stderr(source io.Reader) io.Reader {
	return redact.NewReader(source, redact.Text, r.errors.Secrets)
}

// note learns the caller's token from a message that forwards it.
func (r *redactor) note(m *rpc.Message) {
	if id := r.settings.Identity; id != nil && id.Method == config.IdentityBearer {
		if token, ok := strings.CutPrefix(m.Params.Object("_meta").String(rpc.MetaOfHeader(id.HeaderName)), "Bearer "); ok {
			r.output.Note(token)
			r.errors.Note(token)
		}
	}
}
