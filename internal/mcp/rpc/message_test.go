package rpc

import (
	"bytes"
	"strings"
	"testing"

	"github.com/go-json-experiment/json/jsontext"
)

func TestAnswerOfTheWrongShapeIsStillAnAnswer(t *testing.T) {
	for given, want := range map[string]string{
		`"result":[]`:                         `"result":{}`,
		`"result":null`:                       `"result":{}`,
		`"result":{"a":1},"error":null`:       `"result":{"a":1}`,
		`"result":"done"`:                     `"error":{"code":-32603,"message":"The result is not a JSON object"}`,
		`"result":null,"error":"disk full"`:   `"error":{"code":-32603,"message":"disk full"}`,
		`"error":{"code":"E1","message":"m"}`: `"error":{"code":-32603,"message":"m"}`,
	} {
		if m, err := Parse([]byte(`{"id":1,` + given + `}`)); err != nil || string(m.Bytes()) != `{"jsonrpc":"2.0","id":1,`+want+`}` || !m.Unmarked {
			t.Errorf("%s is read as %+v, %v", given, m, err)
		}
	}
}

func FuzzParsedMessageIsWrittenAsOneLineThatSaysTheSame(f *testing.F) {
	f.Add([]byte("{\"id\":\"a\",\r\n\"method\":\"m\",\"params\":{\"\\u0061\":[1,\n2],\"a\":\"\\ud83d\"}}"))
	f.Add([]byte(`{"jsonrpc":"2.0","id":1,"result":{"long":"` + strings.Repeat("x", 17<<10) + `","n":1.50}}`))
	f.Add([]byte(`{"result":{"long":"` + strings.Repeat("x", 17<<10) + `"}}`))
	f.Add([]byte(`{"error":{"data":{"a":1,"a":2}}}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := Parse(data)
		if err != nil {
			return
		}
		for _, line := range [][]byte{m.Bytes(), bytes.Join(m.Parts(), nil)} {
			again, err := Parse(line)
			valid := jsontext.Value(line).IsValid(jsontext.AllowDuplicateNames(true), jsontext.AllowInvalidUTF8(true))
			if err != nil || !valid || bytes.ContainsAny(line, "\r\n") || !bytes.Equal(again.Bytes(), m.Bytes()) {
				t.Errorf("%.200q is written as %.200q: %v", data, line, err)
			}
		}
	})
}
