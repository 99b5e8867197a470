package calllog

import (
	"slices"
	"testing"

	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
)

func rowsOf(s *segment) (rows []row, err error) {
	err = s.each(func(r *row) { rows = append(rows, *r) })
	return rows, err
}

func build(rows []row) []byte {
	var b builder
	for i := range rows {
		b.add(&rows[i])
	}
	return b.Pack()
}

var sample = []row{
	{position{1000, 7}, 250, 200, 0, [texts]string{server: "s", tool: "t", outcome: "ok"}},
	{position{900, 1 << 63}, 1 << 40, 403, 2000, [texts]string{server: "t", user: "ana", problem: "no"}},
}

func TestStoredFormOfASegmentStaysReadable(t *testing.T) {
	const stored = "\x01\x00\x00\x06\x01s\x00\x01t\x02ok\x03ana\x02no" +
		"\xe8\x07\x00\x00\x00\x00\x00\x00\x00\x07\xfa\x01\xc8\x01\x00\x00\x01\x02\x01\x01\x03\x01\x01\x01" +
		"\x9c\xff\xff\xff\xff\xff\xff\xff\xff\x01\x80\x00\x00\x00\x00\x00\x00\x00\x80\x80\x80\x80\x80\x20\x93\x03\xd0\x0f\x02\x01\x01\x04\x01\x01\x01\x05\x01"
	const withAnEmail = "\x02\x00\x00\x02\x00\x03a@b\x05\x00\x00\x00\x00\x00\x00\x00\x07\x01\x02\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x01"
	for form, want := range map[string][]row{stored: sample, withAnEmail: {{position{5, 7}, 1, 2, 0, [texts]string{email: "a@b"}}}} {
		var s segment
		if err := s.Unpack([]byte(form)); err != nil {
			t.Fatal(err)
		}
		if rows, err := rowsOf(&s); err != nil || !slices.Equal(rows, want) || string(s.Pack()) != form {
			t.Errorf("got %v, %v", rows, err)
		}
	}
}

// FuzzUnpack checks that whatever can be read is read the same after it has been written.
func FuzzUnpack(f *testing.F) {
	f.Add(build(sample))
	f.Add((&payload{telemetry.Payload{Arguments: "{}", Result: "[", ResultCut: true}, 5}).Pack())
	f.Fuzz(func(t *testing.T, data []byte) {
		var p, samePayload payload
		if p.Unpack(data) == nil && (samePayload.Unpack(p.Pack()) != nil || samePayload != p) {
			t.Fatalf("%+v became %+v", p, samePayload)
		}
		var s, same segment
		if s.Unpack(data) != nil {
			return
		}
		rows, _ := rowsOf(&s)
		if err := same.Unpack(build(rows)); err != nil {
			t.Fatal(err)
		}
		if again, err := rowsOf(&same); err != nil || !slices.Equal(again, rows) {
			t.Fatalf("%v became %v, %v", rows, again, err)
		}
	})
}
