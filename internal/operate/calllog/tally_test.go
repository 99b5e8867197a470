package calllog

import (
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"
)

func TestPercentilesAreWithinTwoPercentOfTheSortedTimes(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		var c counter
		times := make([]int64, 1+random.IntN(500))
		for i := range times {
			times[i] = 1 + int64(math.Exp(random.Float64()*22))
			for _, r := range []*row{{took: times[i], text: [texts]string{outcome: "ok"}}, {took: 1, text: [texts]string{outcome: "refused"}}} {
				c.add(r, bucketOf(r))
			}
		}
		slices.Sort(times)
		got := c.tally()
		for p, ms := range map[int]float64{50: got.P50, 95: got.P95, 99: got.P99} {
			if want := float64(times[int(math.Ceil(float64(len(times)*p)/100))-1]) / 1000; math.Abs(ms/want-1) > .02 {
				t.Fatalf("p%d of %d calls is %v, want %v", p, len(times), ms, want)
			}
		}
		if got.Calls != 2*len(times) || got.Errors != len(times) {
			t.Fatalf("got %+v of %d calls and as many refusals", got, len(times))
		}
	}
}

func TestMadeUpNamesDoNotCrowdOutABusyTool(t *testing.T) {
	f := frequent{}
	for i := range 10 * maxFrequent {
		if f.add(Key{Tool: strconv.Itoa(i)}); i > maxFrequent && i%1000 == 0 {
			f.add(Key{Tool: "busy"})
		}
	}
	if count := f[Key{Tool: "busy"}]; count == nil || *count < 100 || len(f) > maxFrequent {
		t.Errorf("the busy tool has the count %v among %d", count, len(f))
	}
}
