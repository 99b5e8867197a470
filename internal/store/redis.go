package store

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

// maxBatch is the most rows or charges in one command. Some hosted services refuse one of 4,000 arguments.
const maxBatch = 500

// Redis is the store of a fleet. A table is one key for each row, a sorted set of the ids, and a sorted set of their
// expiries. They share a hash tag, so that one script changes them together in a cluster too. While a cluster moves the
// table's slot it takes only commands on one key, and the same change is then made in steps.
type Redis struct {
	client  redis.UniversalClient
	tabs    tabs
	prefix  string
	channel string
	replica string
	events  *redis.PubSub // owned by the listener, once Listen has started it
	watched bool          // by sentinels

	life      context.Context
	stop      context.CancelFunc
	listening sync.WaitGroup

	mu         sync.Mutex
	replicated map[string]replication // by the primary's address
}

// kept reports whether a table's rows have no expiry in Redis, so that a volatile-* policy cannot evict them. They are those
// whose loss would let someone in. Each has its expiry sealed inside, and prune deletes it.
func kept(table Name) bool {
	return table == Revocations || table == Codes || table == Lifts || table == Called || strings.HasSuffix(string(table), string(Witnesses))
}

// luaRow stores a row, or deletes it if its value is empty or its time has passed. ARGV[1] says whether the table is kept.
const luaRow = `
local function write(key, value, ttl)
  if value == '' or tonumber(ttl) < 0 then
    redis.call('DEL', key)
    return false
  end
  if ttl == '0' or ARGV[1] == '1' then redis.call('SET', key, value) else redis.call('SET', key, value, 'PX', ttl) end
  return true
end
`

var (
	// putScript takes the index and then the rows as keys. ARGV[2], if it is 1, makes the write depend on ARGV[3] being the
	// first row's value. An id, a value and a ttl follow for each row. It returns whether it wrote, and the ids that are due.
	// A row comes before its index, because Redis refuses a script for lack of memory only at its first write.
	putScript = redis.NewScript(luaIndex + luaRow + `
if ARGV[2] == '1' and (redis.call('GET', KEYS[3]) or '') ~= ARGV[3] then return {'0'} end
for k = 3, #KEYS do
  local id, ttl = ARGV[3 * k - 5], ARGV[3 * k - 3]
  if write(KEYS[k], ARGV[3 * k - 4], ttl) then index(id, tonumber(ttl)) else unindex(id) end
end
return due({'1'})`)

	// rowScript is putScript for one row, without the index.
	rowScript = redis.NewScript(luaRow + `
if ARGV[2] == '1' and (redis.call('GET', KEYS[1]) or '') ~= ARGV[3] then return 0 end
write(KEYS[1], ARGV[5], ARGV[6])
return 1`)
)

// slotMate joins two names into that of a table which a cluster keeps in the slot of the first.
const slotMate = "}:{"

func (r *Redis) base(table Name) string { return r.prefix + ":{" + string(table) + "}:" }

func (r *Redis) key(table Name, id string) string { return r.base(table) + "row:" + id }

func (r *Redis) run(ctx context.Context, script *redis.Script, keys []string, args ...any) *redis.Cmd {
	return script.Run(ctx, sendOnce{r.client}, keys, args...)
}

// moving reports whether a cluster has refused a command on several keys because their slot is being moved. It has not run.
func moving(err error) bool { return redis.HasErrorPrefix(err, "TRYAGAIN") }

// ttl is relative, so that the clocks of the gateway and of Redis need not agree. It is 0 for never, and negative for the past.
func ttl(expires time.Time) int64 {
	if expires.IsZero() {
		return 0
	}
	if left := time.Until(expires); left > 0 {
		return left.Milliseconds() + 1
	}
	return -1
}

// Get implements Backend.
func (r *Redis) Get(ctx context.Context, table Name, id string) ([]byte, error) {
	value, err := sendOnce{r.client}.send(ctx, 1, "get", r.key(table, id)).Text()
	if errors.Is(err, redis.Nil) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return []byte(value), nil
}

// Put implements Backend.
func (r *Redis) Put(ctx context.Context, table Name, rows ...Row) error {
	_, err := r.replicate(ctx, table, func() (wrote bool, err error) {
		for batch := range slices.Chunk(rows, maxBatch) {
			if _, err := r.put(ctx, table, false, nil, batch); err != nil {
				return false, err
			}
		}
		return true, nil
	})
	return err
}

// Swap implements Backend.
func (r *Redis) Swap(ctx context.Context, table Name, old []byte, row Row) (bool, error) {
	return r.replicate(ctx, table, func() (bool, error) { return r.put(ctx, table, true, old, []Row{row}) })
}

func (r *Redis) put(ctx context.Context, table Name, swap bool, old []byte, rows []Row) (wrote bool, err error) {
	keys, args := r.index(table), append(make([]any, 0, 3+3*len(rows)), kept(table), swap, old)
	for _, row := range rows {
		keys, args = append(keys, r.key(table, row.ID)), append(args, row.ID, row.Value, ttl(row.Expires))
	}
	answer, err := r.run(ctx, putScript, keys, args...).StringSlice()
	if err == nil {
		r.prune(ctx, table, answer[1:])
		return answer[0] == "1", nil
	} else if !moving(err) {
		return false, err
	}
	for _, row := range rows {
		left := ttl(row.Expires)
		if row.Value == nil {
			left = -1
		}
		// The id is listed first, so that a row which is cut off from its last step is still found.
		if err = r.enlist(ctx, table, row.ID, -1); err == nil {
			wrote, err = r.run(ctx, rowScript, []string{r.key(table, row.ID)}, kept(table), swap, old, row.ID, row.Value, left).Bool()
		}
		if wrote && err == nil {
			err = r.enlist(ctx, table, row.ID, left)
		}
		if err != nil {
			return false, err
		}
	}
	return wrote, nil
}

// List implements Backend.
func (r *Redis) List(ctx context.Context, table Name, q Query) ([]Row, error) {
	var rows []Row
	for len(rows) < q.Limit {
		batch := min(max(q.Limit-len(rows), 16), maxBatch)
		found, err := r.read(ctx, table, q, batch, func(p redis.Pipeliner, key string) *redis.Cmd { return p.Do(ctx, "get", key) })
		if err != nil {
			return nil, err
		}
		for _, f := range found {
			q.After = f.id
			if value, _ := f.value.Text(); value != "" && len(rows) < q.Limit && !past(f.expires, time.Now()) {
				rows = append(rows, Row{f.id, []byte(value), f.expires})
			}
		}
		if len(found) < batch {
			break
		}
	}
	return rows, nil
}

// Close implements Backend.
func (r *Redis) Close() error {
	r.stop()
	r.listening.Wait()
	if r.events != nil {
		_ = r.events.Close()
	}
	return r.client.Close()
}
