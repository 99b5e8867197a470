package calllog

import (
	"context"
	"net/http"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
)

// History returns the last telemetry.Minutes minutes of each of the servers, oldest first, without the streams that only listen.
// It returns nil if the log is off.
func (l *Log) History(ctx context.Context, servers []string) (map[string][]telemetry.Minute, error) {
	if l.settings.Load().Off {
		return nil, nil
	}
	start := time.Now().UTC().Truncate(time.Minute).Add((1 - telemetry.Minutes) * time.Minute)
	history := make(map[string][]telemetry.Minute, len(servers))
	for _, name := range servers {
		minutes := make([]telemetry.Minute, telemetry.Minutes)
		for i := range minutes {
			minutes[i].Start = start.Add(time.Duration(i) * time.Minute)
		}
		history[name] = minutes
	}
	count := func(r *row) {
		minutes := history[r.text[server]]
		if minutes == nil || r.text[method] == http.MethodGet || r.text[method] == rpc.Listen {
			return
		}
		m := &minutes[(r.at-start.UnixMicro())/time.Minute.Microseconds()]
		if m.Calls, m.TotalMS = m.Calls+1, m.TotalMS+float64(r.took)/1000; r.text[outcome] != string(telemetry.OK) {
			m.Errors++
		}
	}
	hour := l.search(Filter{Since: start, Until: start.Add(telemetry.Minutes * time.Minute)})
	if err := l.scan(ctx, hour, count, func(int64) bool { return true }); err != nil {
		return nil, err
	}
	return history, nil
}
