package calllog

import (
	"cmp"
	"encoding/binary"
	"encoding/hex"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/audit"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// The texts of a row. Their order is part of the stored format.
const (
	server = iota
	method
	tool
	user
	workspace
	outcome
	reason
	problem
	share // whose room the call takes up, as a path from the widest group to the credential
	email
	texts
)

// A call counts as more than one if a stranger made it, or for each textPerCall bytes that its caller may have chosen.
// So the limit on calls also limits bytes, and strangers fill a tenth of it at most.
const strangerWeight, textPerCall = 10, 250

// position orders calls, and is their id.
type position struct {
	at      int64 // in microseconds
	request uint64
}

func (p position) compare(other position) int {
	return cmp.Or(cmp.Compare(p.at, other.at), cmp.Compare(p.request, other.request))
}

// stampLength is the length of a stamp, and of a request's id.
const stampLength = 16

// stamp writes a number so that texts sort as their numbers do.
func stamp(n uint64) string { return hex.EncodeToString(binary.BigEndian.AppendUint64(nil, n)) }

func parseStamp(text string) (n uint64, ok bool) {
	n, err := strconv.ParseUint(text, 16, 64)
	return n, err == nil && len(text) == stampLength
}

func (p position) String() string { return stamp(uint64(p.at)) + stamp(p.request) }

func parsePosition(id string) (p position, ok bool) {
	cut := min(len(id), stampLength)
	at, timed := parseStamp(id[:cut])
	request, named := parseStamp(id[cut:])
	return position{int64(at), request}, timed && named && at < math.MaxInt64/2
}

// row is a call as it is queued and stored.
type row struct {
	position
	took         int64 // in microseconds
	status       int
	payloadBytes int // what its payload counts for, or 0 if it has none
	text         [texts]string
}

func rowOf(c *telemetry.Call) row {
	request, _ := parseStamp(c.RequestID)
	return row{
		position: position{c.Time.UnixMicro(), request}, took: int64(math.Round(c.DurationMS * 1000)), status: c.Status,
		text: [texts]string{
			server: c.Server, method: c.Method, tool: c.Tool, user: c.User, email: c.Email, workspace: c.Workspace,
			outcome: string(c.Outcome), reason: string(c.Reason), problem: c.Error,
		},
	}
}

// call copies the texts, each of which would hold on to every word of its segment.
func (r row) call() telemetry.Call {
	for i, text := range r.text {
		r.text[i] = strings.Clone(text)
	}
	id := r.String()
	return telemetry.Call{
		ID: id, Time: time.UnixMicro(r.at).UTC(), Server: r.text[server], Method: r.text[method], Tool: r.text[tool], User: r.text[user],
		Email: r.text[email], Workspace: r.text[workspace], Outcome: telemetry.Outcome(r.text[outcome]), Status: r.status, DurationMS: float64(r.took) / 1000,
		Reason: refusal.Reason(r.text[reason]), Error: r.text[problem], RequestID: id[stampLength:], HasPayload: r.payloadBytes > 0,
	}
}

// load is an amount of the log: calls, by their weight, and bytes of payloads.
type load struct{ calls, bytes int }

func (l load) plus(other load) load { return load{l.calls + other.calls, l.bytes + other.bytes} }

func (l load) minus(other load) load { return load{l.calls - other.calls, l.bytes - other.bytes} }

func (l load) part(n int) load { return load{l.calls / n, l.bytes / n} }

func (l load) exceeds(limit load) bool { return l.calls > limit.calls || l.bytes > limit.bytes }

func (r *row) load() load {
	weight := 1 + (len(r.text[server])+len(r.text[method])+len(r.text[tool])+len(r.text[problem]))/textPerCall
	if strings.HasPrefix(r.text[share], audit.Strangers) {
		weight *= strangerWeight
	}
	return load{weight, r.payloadBytes}
}
