package store

import (
	"context"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"
)

const luaClock = `
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
`

// luaIndex keeps the sets in step with the rows. KEYS[1] holds the ids, and KEYS[2] their expiries.
const luaIndex = luaClock + `
local function unindex(id)
  redis.call('ZREM', KEYS[1], id)
  redis.call('ZREM', KEYS[2], id)
end
local function index(id, ttl)
  redis.call('ZADD', KEYS[1], 0, id)
  if ttl > 0 then redis.call('ZADD', KEYS[2], now + ttl, id) else redis.call('ZREM', KEYS[2], id) end
end
local function due(answer)
  for _, id in ipairs(redis.call('ZRANGEBYSCORE', KEYS[2], '-inf', now - 1000, 'LIMIT', 0, 100)) do table.insert(answer, id) end
  return answer
end
`

var (
	// pruneScript takes the index and then rows as keys, and the rows' ids. An expiry of 0 says only that the row may be gone.
	pruneScript = redis.NewScript(luaIndex + `
for i, id in ipairs(ARGV) do
  local ends = tonumber(redis.call('ZSCORE', KEYS[2], id))
  if ends == 0 and redis.call('EXISTS', KEYS[i + 2]) == 1 then
    redis.call('ZREM', KEYS[2], id)
  elseif ends and ends <= now - 1000 then
    redis.call('DEL', KEYS[i + 2])
    unindex(id)
  end
end
return 1`)

	// expireScript takes the expiries, an id and its ttl. A negative one has prune look whether the row is there.
	expireScript = redis.NewScript(luaClock + `
local ttl = tonumber(ARGV[2])
if ttl == 0 then return redis.call('ZREM', KEYS[1], ARGV[1]) end
if ttl < 0 then return redis.call('ZADD', KEYS[1], 'NX', 0, ARGV[1]) end
return redis.call('ZADD', KEYS[1], now + ttl, ARGV[1])`)

	expiredScript = redis.NewScript(luaClock + `return redis.call('ZCOUNT', KEYS[1], '-inf', now)`)

	// leftScript takes the expiries and ids, and returns how many milliseconds each has left, or 0 if it has no expiry.
	leftScript = redis.NewScript(luaClock + `
local left = {}
for i, id in ipairs(ARGV) do
  local ends = tonumber(redis.call('ZSCORE', KEYS[1], id)) or 0
  left[i] = ends == 0 and 0 or (ends > now and ends - now or -1)
end
return left`)
)

func (r *Redis) index(table Name) []string {
	return []string{r.base(table) + "ids", r.base(table) + "expiries"}
}

// enlist indexes a row with commands on one key each.
func (r *Redis) enlist(ctx context.Context, table Name, id string, ttl int64) error {
	index := r.index(table)
	if err := r.client.ZAdd(ctx, index[0], redis.Z{Member: id}).Err(); err != nil {
		return err
	}
	return r.run(ctx, expireScript, index[1:], id, ttl).Err()
}

// prune removes rows that are due. If it fails, the next write tries again.
func (r *Redis) prune(ctx context.Context, table Name, due []string) {
	if len(due) == 0 {
		return
	}
	keys, ids := r.index(table), make([]any, len(due))
	for i, id := range due {
		keys, ids[i] = append(keys, r.key(table, id)), id
	}
	_ = r.run(ctx, pruneScript, keys, ids...)
}

type indexed struct {
	id      string
	value   *redis.Cmd
	expires time.Time
}

// read returns up to limit of the ids that q selects, each with the answer to the command that get adds for its key.
func (r *Redis) read(ctx context.Context, table Name, q Query, limit int, get func(p redis.Pipeliner, key string) *redis.Cmd) ([]indexed, error) {
	low, high := q.bounds()
	index, within, list := r.index(table), &redis.ZRangeBy{Min: "[" + low, Max: "(" + high, Count: int64(limit)}, r.client.ZRangeByLex
	if q.Reverse {
		list = r.client.ZRevRangeByLex
	}
	ids, err := list(ctx, index[0], within).Result()
	if err != nil || len(ids) == 0 {
		return nil, err
	}
	found, args, pipeline := make([]indexed, len(ids)), make([]any, len(ids)), r.client.Pipeline()
	for i, id := range ids {
		found[i], args[i] = indexed{id: id, value: get(pipeline, r.key(table, id))}, id
		found[i].value.SetFirstKeyPos(1)
	}
	_, _ = pipeline.Exec(ctx) // each command has its own error
	left, err := r.run(ctx, leftScript, index[1:], args...).Int64Slice()
	for i := 0; i < len(found) && err == nil; i++ {
		if err = found[i].value.Err(); errors.Is(err, redis.Nil) {
			err = nil
		}
		if left[i] != 0 {
			found[i].expires = time.Now().Add(time.Duration(left[i]) * time.Millisecond)
		}
	}
	return found, err
}

// Count implements Backend.
func (r *Redis) Count(ctx context.Context, table Name) (int, error) {
	index := r.index(table)
	all, err := r.client.ZCard(ctx, index[0]).Result()
	if err != nil {
		return 0, err
	}
	expired, err := r.run(ctx, expiredScript, index[1:]).Int()
	return max(int(all)-expired, 0), err
}

// keepAll takes the expiry off the rows of kept tables that an earlier release has written with one.
func (r *Redis) keepAll(ctx context.Context) error {
	for _, table := range []Name{Revocations, Codes} {
		for q := (Query{}); ; {
			found, err := r.read(ctx, table, q, maxBatch, func(p redis.Pipeliner, key string) *redis.Cmd { return p.Do(ctx, "persist", key) })
			if err != nil {
				return err
			} else if len(found) < maxBatch {
				break
			}
			q.After = found[len(found)-1].id
		}
	}
	return nil
}
