package pins

import (
	"fmt"
	"strings"
	"unicode"

	"github.com/go-json-experiment/json/jsontext"
)

// maxDiffCells bounds the work of a comparison. Past it, the old lines are shown as removed and the new ones as added.
const maxDiffCells = 1 << 20

// Diff compares two versions, of which the first may be nil. Each line starts with "-", "+" or a space.
func Diff(approved, pending *Version) []string {
	a, b := lines(approved), lines(pending)
	// common[i][j] is the length of the longest common subsequence of a[i:] and b[j:].
	var common [][]int32
	if len(a)*len(b) <= maxDiffCells {
		common = make([][]int32, len(a)+1)
		for i := len(a); i >= 0; i-- {
			common[i] = make([]int32, len(b)+1)
			for j := len(b) - 1; j >= 0 && i < len(a); j-- {
				if common[i][j] = max(common[i+1][j], common[i][j+1]); a[i] == b[j] {
					common[i][j] = common[i+1][j+1] + 1
				}
			}
		}
	}
	var diff []string
	for i, j := 0, 0; i < len(a) || j < len(b); {
		switch {
		case i < len(a) && j < len(b) && a[i] == b[j]:
			diff, i, j = append(diff, "  "+a[i]), i+1, j+1
		case j == len(b) || i < len(a) && (common == nil || common[i+1][j] >= common[i][j+1]):
			diff, i = append(diff, "- "+a[i]), i+1
		default:
			diff, j = append(diff, "+ "+b[j]), j+1
		}
	}
	return diff
}

// lines spells out invisible characters, in which instructions to a model can hide from whoever reviews them.
func lines(v *Version) []string {
	if v == nil {
		return nil
	}
	text := v.Definition.Clone()
	if text.Canonicalize(jsontext.WithIndent("  "), jsontext.SpaceAfterColon(true)) != nil {
		return []string{"(a definition that is too large or too malformed to show, with the digest " + v.Digest + ")"}
	}
	var out strings.Builder
	for _, r := range string(text) {
		if r == '\n' || unicode.IsPrint(r) && !unicode.In(r, unicode.Variation_Selector, unicode.Other_Default_Ignorable_Code_Point) {
			out.WriteRune(r)
		} else {
			fmt.Fprintf(&out, `\u{%x}`, r)
		}
	}
	return strings.Split(out.String(), "\n")
}
