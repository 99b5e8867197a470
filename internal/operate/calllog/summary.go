package calllog

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// Grouping is what calls are counted by.
type Grouping int

// The groupings.
const (
	ByUser Grouping = iota
	ByServer
	ByTool
)

// Key names a group. It has only the fields of its grouping, and a tool has its server.
type Key struct{ User, Server, Tool string }

func (g Grouping) keyOf(r *row) Key {
	switch g {
	case ByUser:
		return Key{User: cmp.Or(r.text[email], r.text[user])} // a provider's subject means nothing to a reader
	case ByServer:
		return Key{Server: r.text[server]}
	}
	return Key{Server: r.text[server], Tool: r.text[tool]}
}

// Question asks for a Summary. Its filter must have both Since and Until.
type Question struct {
	Filter
	Step time.Duration
	By   []Grouping
	// Top is how many groups of each grouping are wanted.
	Top int
	// OnlyTools leaves out every request but tools/call. Streams that only listen never count.
	OnlyTools bool
	// Counts, if set, says whether a server's requests count.
	Counts func(server string) bool
}

// Summary is the figures of a period.
type Summary struct {
	Tally
	Start  time.Time
	Step   time.Duration
	Steps  []Tally
	Groups map[Grouping][]Group // the busiest first
	// Oldest is the time of the earliest call that counted.
	Oldest time.Time
}

// Group is the calls of one user, server or tool.
type Group struct {
	Key
	Tally
	Steps []int // its calls in each step
}

type groupCounter struct {
	counter
	steps []int
}

// Summarize returns nil if the log is off. It reads the period twice: to find the busiest groups, and then to count those exactly.
func (l *Log) Summarize(ctx context.Context, q Question) (*Summary, error) {
	if l.settings.Load().Off {
		return nil, nil
	}
	groups, err := l.busiest(ctx, q)
	if err != nil {
		return nil, err
	}
	start := q.Since.Truncate(q.Step) // so that steps begin on the hour
	total, steps, oldest := &counter{}, make([]counter, (q.Until.Sub(start)+q.Step-1)/q.Step), q.Until.UnixMicro()
	err = l.count(ctx, q, func(r *row) {
		step, bucket := (r.at-start.UnixMicro())/q.Step.Microseconds(), bucketOf(r)
		total.add(r, bucket)
		steps[step].add(r, bucket)
		oldest = min(oldest, r.at)
		for i, by := range q.By {
			if g := groups[i][by.keyOf(r)]; g != nil {
				if g.add(r, bucket); g.steps == nil {
					g.steps = make([]int, len(steps))
				}
				g.steps[step]++
			}
		}
	})
	s := &Summary{Tally: total.tally(), Start: start, Step: q.Step, Groups: map[Grouping][]Group{}, Oldest: time.UnixMicro(oldest)}
	for i := range steps {
		s.Steps = append(s.Steps, steps[i].tally())
	}
	for i, by := range q.By {
		for key, g := range groups[i] {
			s.Groups[by] = append(s.Groups[by], Group{key, g.tally(), g.steps})
		}
		slices.SortFunc(s.Groups[by], func(a, b Group) int { return cmp.Or(b.Calls-a.Calls, a.compare(b.Key)) })
	}
	return s, err
}

func (k Key) compare(other Key) int {
	return cmp.Or(cmp.Compare(k.User, other.User), cmp.Compare(k.Server, other.Server), cmp.Compare(k.Tool, other.Tool))
}

func (l *Log) count(ctx context.Context, q Question, add func(*row)) error {
	return l.scan(ctx, l.search(q.Filter), func(r *row) {
		switch m := r.text[method]; {
		case m == http.MethodGet || m == rpc.Listen || q.OnlyTools && m != rpc.ToolsCall:
		case q.Counts == nil || q.Counts(r.text[server]):
			add(r)
		}
	}, func(int64) bool { return true })
}

// busiest returns, for each grouping, an empty counter for each of its q.Top busiest groups.
func (l *Log) busiest(ctx context.Context, q Question) ([]map[Key]*groupCounter, error) {
	seen, groups := make([]frequent, len(q.By)), make([]map[Key]*groupCounter, len(q.By))
	for i := range q.By {
		seen[i], groups[i] = frequent{}, map[Key]*groupCounter{}
	}
	err := l.count(ctx, q, func(r *row) {
		for i, by := range q.By {
			seen[i].add(by.keyOf(r))
		}
	})
	for i, counts := range seen {
		keys := slices.SortedFunc(maps.Keys(counts), func(a, b Key) int { return cmp.Or(*counts[b]-*counts[a], a.compare(b)) })
		for _, key := range keys[:min(len(keys), q.Top)] {
			groups[i][key] = &groupCounter{}
		}
	}
	return groups, err
}

const maxFrequent = 20_000

// frequent counts keys in bounded memory, by the method of Misra and Gries, since a caller can make up any number of tools' names.
// It is exact up to maxFrequent keys. Beyond that, it keeps every key that has more than one in maxFrequent of the calls.
type frequent map[Key]*int

func (f frequent) add(key Key) {
	switch count := f[key]; {
	case count != nil:
		*count++
	case len(f) < maxFrequent:
		f[Key{strings.Clone(key.User), strings.Clone(key.Server), strings.Clone(key.Tool)}] = new(1) // each would hold on to its segment
	default:
		maps.DeleteFunc(f, func(_ Key, count *int) bool {
			*count--
			return *count == 0
		})
	}
}
