package bridge

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/memory"
)

func TestASessionKeepsLittleOfWhatEitherSideSaysOfItself(t *testing.T) {
	long := rpc.Quote(strings.Repeat("x", 500<<10))
	info := rpc.Object{"name": rpc.Quote("app"), "icons": long}.Raw()
	client := ModernClient(rpc.Object{rpc.MetaClientInfo: info, rpc.MetaCapabilities: rpc.Object{"roots": []byte("{}"), "experimental": long}.Raw()})
	if client.Info.Size()+client.Capabilities.Size() > 200 || client.Info.String("name") != "app" || !client.Capabilities.Has("roots") {
		t.Errorf("the client is %.200s with %.200s", client.Info.Raw(), client.Capabilities.Raw())
	}
	about := worthKeeping(rpc.Object{"serverInfo": info, "instructions": long, "capabilities": []byte(`{"tools":{}}`), "other": long})
	if about.Size() > maxAbout || about.Object("serverInfo").String("name") != "app" || !about.Object("capabilities").Has("tools") || about.String("instructions") == "" {
		t.Errorf("the server is %.200s, in %d bytes", about.Raw(), about.Size())
	}
}

func TestAQueueIsBoundedInBytesAndFreesWhatIsTaken(t *testing.T) {
	q := &queue{messages: make(chan *rpc.Message, queueLength)}
	for range 2 {
		for range queueLength {
			q.offer(&rpc.Message{Length: memory.Small})
		}
		held := 0
		if q.flush(func(m *rpc.Message) bool { held += m.Length; return true }); held != memory.Backlog {
			t.Errorf("it held %d bytes", held)
		}
	}
}

func TestSmallPagesCountAsTheListThatTheyMake(t *testing.T) {
	budget, pages := memory.NewBudget(64<<20), 0
	server := Backend(func(context.Context, *Request, Sink) (rpc.Object, error) {
		pages++
		return rpc.Object{"tools": fmt.Appendf(nil, `[{"name":"%01000d"}]`, pages), "nextCursor": rpc.Quote(fmt.Sprint(pages))}, nil
	})
	list, err := server.List(budget.For("ana").Attach(t.Context()), &Request{Method: rpc.ToolsList}, 64<<20)
	if used := budget.Used(); err != nil || rpc.CountItems(list["tools"]) != maxPages || used != int64(len(list["tools"])) {
		t.Errorf("of %d pages, %d bytes count: %v", pages, used, err)
	}
}
