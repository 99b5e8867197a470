package store

import (
	"context"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
)

// countersTable puts all counters in one slot of a cluster, because a call's charges are made together or not at all.
const countersTable Name = "counters"

// The first member of spendScript's answer.
const (
	spentAnew  = "spent anew" // a counter has started
	overLimit  = "over"
	familyFull = "full"
)

// spendScript takes the counters as keys, after the index if ARGV[1] is 2. ARGV[2] is maxFamily. Six arguments follow for each
// charge: id, amount, limit, ttl, force, and family, which is empty if it is volatile. It returns the outcome, the number of
// the charge that does not fit, its counter's ttl, and the ids that are due. A budget of more than a minute has its end in a
// field, since a key that expires may be evicted.
var spendScript = redis.NewScript(luaIndex + `
local skip, fresh, outcome = tonumber(ARGV[1]), {}, 'spent'
local function charges()
  local k = skip
  return function()
    k = k + 1
    if k <= #KEYS then return KEYS[k], 6 * (k - skip) - 3, k - skip - 1 end
  end
end
for key, i, n in charges() do
  local counter = redis.call('HMGET', key, 'used', 'ends')
  local ends, family = tonumber(counter[2]), ARGV[i + 5]
  fresh[key] = not counter[1] or ends and ends <= now
  if ARGV[i + 4] == '0' then
    if (fresh[key] and 0 or tonumber(counter[1])) + ARGV[i + 1] > ARGV[i + 2] + 1e-9 then
      local left = fresh[key] and ARGV[i + 3] or ends and ends - now or redis.call('PTTL', key)
      return {'over', tostring(n), string.format('%d', left)}
    end
    if skip > 0 and not counter[1] and family ~= '' and redis.call('ZLEXCOUNT', KEYS[1], family, '(' .. string.sub(family, 2) .. '\255') >= tonumber(ARGV[2]) then
      return due({'full', tostring(n), '0'})
    end
  end
end
for key, i in charges() do
  local ttl, listed = tonumber(ARGV[i + 3]), ARGV[i + 5] ~= ''
  if fresh[key] then
    fresh[key], outcome = false, 'spent anew'
    redis.call('HSET', key, 'limit', ARGV[i + 2], 'used', 0)
    redis.call('HDEL', key, 'ends')
    if listed and ttl > 60000 then
      redis.call('HSET', key, 'ends', string.format('%d', now + ttl))
    elseif ttl > 0 then
      redis.call('PEXPIRE', key, ARGV[i + 3])
    end
    if listed and skip > 0 then index(ARGV[i], ttl) end
  else
    redis.call('HSET', key, 'limit', ARGV[i + 2])
  end
  redis.call('HINCRBYFLOAT', key, 'used', ARGV[i + 1])
end
if skip > 0 and outcome ~= 'spent' then return due({outcome, '0', '0'}) end
return {outcome, '0', '0'}`)

func milliseconds(d time.Duration) int64 { return (d + time.Millisecond - 1).Milliseconds() }

// Spend implements Backend.
func (r *Redis) Spend(ctx context.Context, charges []Charge) (*Exceeded, error) {
	if len(charges) <= maxBatch {
		whole := func(ctx context.Context, charges []Charge) (*Exceeded, error) {
			return r.spend(ctx, r.index(countersTable), charges)
		}
		if exceeded, err := r.tabs.spend(ctx, charges, whole); !moving(err) {
			return exceeded, err
		}
	}
	// One at a time, and those that were made are taken back if one does not fit.
	for i := range charges {
		exceeded, err := r.spend(ctx, nil, charges[i:i+1])
		if exceeded == nil && err == nil {
			continue
		}
		for _, made := range charges[:i] {
			made.Amount, made.Force = -made.Amount, true
			_, _ = r.spend(ctx, nil, []Charge{made}) // at worst it stays charged
		}
		if exceeded != nil {
			exceeded.Index = i
		}
		return exceeded, err
	}
	return nil, nil
}

// spend makes charges in one script. Without the index there must be only one.
func (r *Redis) spend(ctx context.Context, index []string, charges []Charge) (*Exceeded, error) {
	keys, args := index, append(make([]any, 0, 2+6*len(charges)), len(index), maxFamily)
	for _, c := range charges {
		lowest := "[" + family(c.ID)
		if c.Volatile {
			lowest = ""
		}
		keys, args = append(keys, r.key(countersTable, c.ID)), append(args, c.ID, c.Amount, c.Limit, milliseconds(c.TTL), c.Force, lowest)
	}
	answer, err := r.run(ctx, spendScript, keys, args...).StringSlice()
	if err != nil {
		return nil, err
	}
	r.prune(ctx, countersTable, answer[3:])
	which, _ := strconv.Atoi(answer[1])
	left, _ := strconv.ParseInt(answer[2], 10, 64)
	switch {
	case answer[0] == familyFull:
		return nil, errFamilyFull(charges[which].ID)
	case answer[0] == overLimit:
		return &Exceeded{Index: which, Reset: time.Duration(max(left, 0)) * time.Millisecond}, nil
	case answer[0] == spentAnew && index == nil && !charges[0].Volatile:
		return nil, r.enlist(ctx, countersTable, charges[0].ID, milliseconds(charges[0].TTL))
	}
	return nil, nil
}

// Counters implements Backend.
func (r *Redis) Counters(ctx context.Context, prefix string) ([]Counter, error) {
	var counters []Counter
	for q := (Query{Prefix: prefix}); ; {
		found, err := r.read(ctx, countersTable, q, maxBatch, func(p redis.Pipeliner, key string) *redis.Cmd {
			return p.Do(ctx, "hmget", key, "used", "limit")
		})
		if err != nil || len(found) == 0 {
			return counters, err
		}
		for _, f := range found {
			q.After = f.id
			if numbers, err := f.value.Float64Slice(); err == nil && !past(f.expires, time.Now()) { // a counter that is gone has no numbers
				counters = append(counters, Counter{f.id, numbers[0], numbers[1], f.expires})
			}
		}
	}
}
