package calllog

import (
	"encoding/binary"
	"time"

	"github.com/mcpgw/mcpgw/internal/operate/telemetry"
)

// payloadOverhead is what a payload counts for beyond its texts, since each is a record of its own.
const payloadOverhead = 1 << 10

// payload is the stored form of a call's arguments and result, under the call's id: the layout, a byte for each text that says
// whether it is cut, until and the length of the arguments as varints, and the two texts.
type payload struct {
	telemetry.Payload
	until int64 // in microseconds
}

// Expiry implements store.Expiring.
func (p *payload) Expiry() time.Time { return time.UnixMicro(p.until) }

// Pack implements store.Packed.
func (p *payload) Pack() []byte {
	out := []byte{layout, 0, 0}
	for i, cut := range []bool{p.ArgumentsCut, p.ResultCut} {
		if cut {
			out[1+i] = 1
		}
	}
	out = binary.AppendUvarint(binary.AppendUvarint(out, uint64(p.until)), uint64(len(p.Arguments)))
	return append(append(out, p.Arguments...), p.Result...)
}

// Unpack implements store.Packed.
func (p *payload) Unpack(data []byte) error {
	in := reader{rest: data}
	head := in.bytes(3)
	p.until = int64(in.number())
	if p.Arguments = string(in.bytes(in.number())); in.failed || head[0] != layout {
		return errSegment
	}
	p.Result, p.ArgumentsCut, p.ResultCut = string(in.rest), head[1] == 1, head[2] == 1
	return nil
}
