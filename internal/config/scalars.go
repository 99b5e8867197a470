package config

import (
	"errors"
	"math"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// Duration is written as 30s, 15m, 12h or 7d, or as a number of seconds.
type Duration time.Duration

// Std returns d as a time.Duration.
func (d Duration) Std() time.Duration { return time.Duration(d) }

// MarshalText implements encoding.TextMarshaler.
func (d Duration) MarshalText() ([]byte, error) { return []byte(d.Std().String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) error {
	number, unit := string(text), time.Second
	if days, ok := strings.CutSuffix(number, "d"); ok {
		number, unit = days, 24*time.Hour
	}
	parsed, err := time.ParseDuration(string(text))
	if n, nerr := strconv.ParseFloat(number, 64); nerr == nil && n*float64(unit) < math.MaxInt64 {
		parsed, err = time.Duration(n*float64(unit)), nil
	}
	if err != nil || parsed < 0 {
		return errors.New("must be a duration such as 30s, 15m, 12h or 7d")
	}
	*d = Duration(parsed)
	return nil
}

const (
	decimalPattern = `([0-9][0-9_]*\.?[0-9_]*|\.[0-9_]+)`
	numberPattern  = decimalPattern + `([eE][-+]?[0-9]+)?`
)

func (Duration) pattern() string {
	return `^\+?(` + numberPattern + `d?|(` + decimalPattern + `(ns|us|µs|μs|ms|s|m|h))+)$`
}

// written returns d as a person would write it.
func (d Duration) written() string {
	return inLargestUnit(int64(d), map[string]int64{"ns": 1, "ms": 1e6, "s": 1e9, "m": 60e9, "h": 3600e9, "d": 86400e9})
}

func inLargestUnit(n int64, units map[string]int64) (text string) {
	var largest int64
	for name, size := range units {
		if n%size == 0 && size > largest {
			largest, text = size, strconv.FormatInt(n/size, 10)+name
		}
	}
	return text
}

// Bytes is written as a number, with or without a unit such as KiB or MB.
type Bytes int64

// UnmarshalText implements encoding.TextUnmarshaler.
func (b *Bytes) UnmarshalText(text []byte) error {
	s := strings.ToLower(string(text))
	digits := strings.TrimRight(s, "kmgib ")
	unit := map[string]int64{"": 1, "b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30}[strings.TrimSpace(s[len(digits):])]
	n, err := strconv.ParseInt(digits, 10, 64)
	if err != nil || unit == 0 || n <= 0 || n > (1<<40)/unit {
		return errors.New("must be a size such as 65536, 64KiB or 16MiB")
	}
	*b = Bytes(n * unit)
	return nil
}

func (Bytes) pattern() string { return `^\+?0*[1-9][0-9]* *(([kKmMgG][iI]?)?[bB])? *$` }

// written returns b as a person would write it.
func (b Bytes) written() string {
	return inLargestUnit(int64(b), map[string]int64{"": 1, "KiB": 1 << 10, "MiB": 1 << 20, "GiB": 1 << 30})
}

// Network is written as 10.0.0.0/8, or as one address.
type Network struct{ netip.Prefix }

// UnmarshalText implements encoding.TextUnmarshaler.
func (n *Network) UnmarshalText(text []byte) error {
	if addr, err := netip.ParseAddr(string(text)); err == nil {
		addr = addr.Unmap() // as peers are, before they are compared
		n.Prefix = netip.PrefixFrom(addr, addr.BitLen())
		return nil
	}
	if n.Prefix.UnmarshalText(text) != nil || !n.IsValid() {
		return errors.New("must be an address or a range such as 10.0.0.0/8")
	}
	return nil
}

func (Network) pattern() string {
	return `^([0-9]+(\.[0-9]+){3}|[0-9a-fA-F]*:[0-9a-fA-F:.]+(%.+)?)(/[0-9]+)?$`
}

// Time is written as 2027-01-31, which means the start of that day in UTC, or in RFC 3339 form.
type Time struct{ at time.Time }

// At returns t as a Time.
func At(t time.Time) Time { return Time{t} }

// Std returns t as a time.Time.
func (t Time) Std() time.Time { return t.at }

// IsZero reports whether no time is set.
func (t Time) IsZero() bool { return t.at.IsZero() }

// MarshalText implements encoding.TextMarshaler.
func (t Time) MarshalText() ([]byte, error) { return t.at.UTC().MarshalText() }

// UnmarshalText implements encoding.TextUnmarshaler.
func (t *Time) UnmarshalText(text []byte) error {
	for _, layout := range []string{time.RFC3339, time.DateOnly, time.DateTime} {
		if at, err := time.Parse(layout, string(text)); err == nil {
			t.at = at
			return nil
		}
	}
	return errors.New("must be a date such as 2027-01-31 or 2027-01-31T09:00:00Z")
}

func (Time) pattern() string { return `^[0-9]{4}-[0-9]{2}-[0-9]{2}((T| +)[0-9].+)?$` }
