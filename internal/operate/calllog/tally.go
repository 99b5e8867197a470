package calllog

import (
	"math"
	"slices"

	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
)

// Tally is the figures of some calls.
type Tally struct {
	Calls, Errors int
	// Timed is how many of them the latencies are of. A refusal is not, since it would make a server look quick.
	Timed         int
	P50, P95, P99 float64 // in milliseconds, to within 2%
}

// Each bucket of a histogram is 4% wider than the one before, and the last begins after more than a day.
const bucketGrowth, buckets = 1.04, 650

// counter is a Tally that is being made.
type counter struct {
	Tally
	histogram [buckets]uint32 // by microseconds
}

func bucketOf(r *row) int {
	return min(int(math.Round(math.Log(float64(max(r.took, 1)))/math.Log(bucketGrowth))), buckets-1)
}

func (c *counter) add(r *row, bucket int) {
	if c.Calls++; r.text[outcome] != string(telemetry.OK) {
		c.Errors++
	}
	if r.text[outcome] != string(telemetry.Refused) {
		c.Timed++
		c.histogram[bucket]++
	}
}

func (c *counter) tally() Tally {
	c.P50, c.P95, c.P99 = c.percentile(50), c.percentile(95), c.percentile(99)
	return c.Tally
}

// percentile returns the time within which so many of a hundred calls ended, by the nearest rank.
func (c *counter) percentile(p int) float64 {
	rank := (c.Timed*p + 99) / 100
	if rank == 0 {
		return 0
	}
	bucket := slices.IndexFunc(c.histogram[:], func(n uint32) bool {
		rank -= int(n)
		return rank <= 0
	})
	return math.Pow(bucketGrowth, float64(bucket)) / 1000
}
