package http1

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net/http"
	"net/textproto"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// plainReply is a reply and its body in one allocation.
type plainReply struct {
	http.Response
	body sizedBody
}

// readPlain reads the usual reply: a 200 with one Content-Length, whose head has all arrived. For any other it returns nil,
// and has taken nothing from the reader. What it accepts, it reads as http.ReadResponse does.
func readPlain(reader *bufio.Reader, r *http.Request) *http.Response {
	const status = "HTTP/1.1 200 OK\r\n"
	arrived, _ := reader.Peek(reader.Buffered())
	end := bytes.Index(arrived, []byte("\r\n\r\n"))
	if end < len(status) || !bytes.HasPrefix(arrived, []byte(status)) || r.Method == http.MethodHead {
		return nil
	}
	head := string(arrived[len(status):end])
	values := make([]string, 0, strings.Count(head, "\n")+1)
	header := make(http.Header, cap(values))
	for line := range strings.SplitSeq(head, "\r\n") {
		name, value, found := strings.Cut(line, ":")
		if !found || !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return nil
		}
		name, value = http.CanonicalHeaderKey(name), textproto.TrimString(value)
		if header[name] != nil || name == "Transfer-Encoding" || name == "Trailer" || name == "Pragma" || name == "Connection" && value != "keep-alive" {
			return nil
		}
		values = append(values, value)
		header[name] = values[len(values)-1 : len(values) : len(values)]
	}
	length, err := strconv.ParseUint(rpc.First(header, "Content-Length"), 10, 63)
	if err != nil || length == 0 {
		return nil
	}
	_, _ = reader.Discard(end + len("\r\n\r\n")) // which is all buffered
	p := &plainReply{body: sizedBody{reader, int64(length)}}
	p.Response = http.Response{
		Status: "200 OK", StatusCode: http.StatusOK, Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1,
		Header: header, ContentLength: int64(length), Body: &p.body, Request: r,
	}
	return &p.Response
}

// sizedBody reports its end together with its last bytes, so that the connection is free as soon as those are read.
type sizedBody struct {
	reader io.Reader
	left   int64
}

func (b *sizedBody) Read(p []byte) (n int, err error) {
	if b.left > 0 {
		n, err = b.reader.Read(p[:min(int64(len(p)), b.left)])
	}
	if b.left -= int64(n); b.left == 0 {
		return n, io.EOF
	} else if errors.Is(err, io.EOF) {
		return n, io.ErrUnexpectedEOF
	}
	return n, err
}

func (*sizedBody) Close() error { return nil }
