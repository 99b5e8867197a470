package rules

import (
	"math"
	"strconv"
	"strings"
)

// readNumber reports whether a JSON number means the same to a parser of doubles as to one of decimals or of large integers.
func readNumber(text string) (number float64, exact bool) {
	number, err := strconv.ParseFloat(text, 64)
	if err != nil || math.Abs(number) >= 1<<53 {
		return number, false
	}
	if len(text) <= 15 && !strings.ContainsAny(text, "eE") {
		return number, true
	}
	return number, plainNumber(text) == plainNumber(strconv.FormatFloat(number, 'e', -1, 64))
}

// plainNumber spells a JSON number as people do, without losing a digit. It uses an exponent only to save many zeros.
func plainNumber(text string) string {
	const maxZeros = 30
	unsigned := strings.TrimPrefix(text, "-")
	sign := text[:len(text)-len(unsigned)]
	mantissa, power, hasPower := strings.Cut(strings.ToLower(unsigned), "e")
	whole, fraction, _ := strings.Cut(mantissa, ".")
	digits := strings.TrimLeft(whole+fraction, "0")
	point := len(digits) - len(fraction) // how many digits stand before it
	if digits = strings.TrimRight(digits, "0"); digits == "" {
		return "0"
	}
	if hasPower {
		shift, err := strconv.ParseInt(power, 10, 30)
		if err != nil {
			return text
		}
		point += int(shift)
	}
	switch {
	case point < -maxZeros || point > len(digits)+maxZeros:
		return sign + strings.TrimSuffix(digits[:1]+"."+digits[1:], ".") + "e" + strconv.Itoa(point-1)
	case point <= 0:
		return sign + "0." + strings.Repeat("0", -point) + digits
	case point < len(digits):
		return sign + digits[:point] + "." + digits[point:]
	}
	return sign + digits + strings.Repeat("0", point-len(digits))
}
