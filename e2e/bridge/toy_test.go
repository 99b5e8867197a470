package bridge_test

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"os/signal"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/secret"
)

// TestMain lets the test binary be a stdio server too.
func TestMain(m *testing.M) {
	if len(os.Args) == 3 && os.Args[1] == "toy" {
		serveStdio(os.Args[2])
	}
	os.Exit(m.Run())
}

type sender func(*rpc.Message)

// toy is one session of a small MCP server that speaks one era, over any transport.
type toy struct {
	id      string
	modern  bool
	waiting sync.Map // to a channel for the answer, by the id of a question
	running sync.Map // to the function that cancels it, by the id of a request
	gates   sync.Map // to a channel that a call of it closes, by the name of a tool
	hung    atomic.Int32

	mu           sync.Mutex
	stream       sender // for what belongs to no request
	capabilities rpc.Object
	watched      string
}

const toyCapabilities = `{"tools":{"listChanged":true},"resources":{"subscribe":true},"logging":{},"tasks":{"list":{}}}`

func object(format string, args ...any) rpc.Object {
	return rpc.As[rpc.Object](fmt.Appendf(nil, format, args...))
}

func (s *toy) locked(do func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	do()
}

// handle returns when it has answered.
func (s *toy) handle(ctx context.Context, m *rpc.Message, send sender) {
	if answered, ok := s.waiting.Load(string(m.ID)); ok && m.Method == "" {
		answered.(chan *rpc.Message) <- m
	}
	if cancel, ok := s.running.Load(string(m.Params["requestId"])); ok {
		cancel.(context.CancelFunc)()
	}
	if m.ID == nil || m.Method == "" {
		return
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s.running.Store(string(m.ID), cancel)
	if result := s.result(ctx, m, send); ctx.Err() == nil && result == nil {
		send(&rpc.Message{ID: m.ID, Error: rpc.Errorf(rpc.CodeMethodNotFound, "Method not found")})
	} else if ctx.Err() == nil {
		send(&rpc.Message{ID: m.ID, Result: result})
	}
}

func (s *toy) result(ctx context.Context, m *rpc.Message, send sender) rpc.Object {
	if s.modern != (m.Params.Object("_meta")[rpc.MetaVersion] != nil) {
		return nil
	}
	switch m.Method {
	case rpc.Initialize:
		s.locked(func() { s.capabilities = m.Params.Object("capabilities") })
		return object(`{"protocolVersion":%q,"capabilities":%s,"serverInfo":{"name":"toy","version":"1"}}`, legacy, toyCapabilities)
	case rpc.Discover:
		return object(`{"supportedVersions":[%q],"capabilities":%s}`, modern, toyCapabilities)
	case rpc.Listen:
		s.locked(func() { s.stream = send })
		if uris := rpc.As[[]string](m.Params.Object("notifications")["resourceSubscriptions"]); len(uris) > 0 {
			s.locked(func() { s.watched = uris[0] })
		}
		send(&rpc.Message{Method: "notifications/subscriptions/acknowledged", Params: m.Params})
		<-ctx.Done()
	case "resources/subscribe", "resources/unsubscribe":
		s.locked(func() { s.watched = map[string]string{"resources/subscribe": m.Params.String("uri")}[m.Method] })
		return rpc.Object{}
	case "ping", "logging/setLevel", "tasks/list":
		return rpc.Object{}
	case rpc.ToolsList:
		return object(`{"tools":[{"name":"about","inputSchema":{"type":"object"}},{"name":"exit","inputSchema":{"type":"object"}}]}`)
	case rpc.ToolsCall:
		return s.callTool(ctx, m, send)
	}
	return nil
}

func (s *toy) callTool(ctx context.Context, m *rpc.Message, send sender) rpc.Object {
	arguments, report := m.Params.Object("arguments"), rpc.Object{"session": rpc.Raw(s.id)}
	progress := &rpc.Message{Method: "notifications/progress", Params: object(`{"progress":1}`).With("progressToken", m.Params.Object("_meta")["progressToken"])}
	switch m.Params.String("name") {
	case "about":
		dir, _ := os.Getwd()
		report["params"], report["env"], report["cwd"], report["hung"] = rpc.Raw(m.Params), rpc.Raw(os.Environ()), rpc.Raw(dir), rpc.Raw(s.hung.Load())
		s.locked(func() { report["capabilities"], report["watched"] = rpc.Raw(s.capabilities), rpc.Raw(s.watched) })
	case "work":
		send(progress)
		send(&rpc.Message{Method: "notifications/message", Params: object(`{"level":"debug","data":"quiet"}`)})
		send(&rpc.Message{Method: "notifications/message", Params: object(`{"level":"error","data":"loud"}`)})
	case "hang":
		s.hung.Add(1)
		defer s.hung.Add(-1)
		send(progress)
		<-ctx.Done()
	case "ask later":
		send(progress)
		s.wait(ctx, "prompt")
		fallthrough
	case "ask":
		switch {
		case !s.modern:
			answer := s.ask(ctx, arguments, send)
			if report["answer"] = cmp.Or(answer, &rpc.Message{}).Bytes(); answer != nil && answer.Error != nil {
				return object(`{"content":[{"type":"text","text":%q}],"isError":true}`, answer.Error.Message)
			}
		case m.Params.String("requestState") == "asked":
			report["answer"] = (&rpc.Message{Result: m.Params.Object("inputResponses").Object("q")}).Bytes()
		default:
			return object(`{"resultType":"input_required","requestState":"asked","inputRequests":{"q":%s}}`, rpc.Raw(arguments))
		}
	case "prompt":
		close(s.gate("prompt"))
		s.wait(ctx, "finish")
	case "finish":
		close(s.gate("finish"))
	case "withdraw":
		send(&rpc.Message{ID: rpc.Raw("withdrawn"), Method: "roots/list"})
		s.wait(ctx, "finish")
		send(&rpc.Message{Method: "notifications/cancelled", Params: object(`{"requestId":"withdrawn"}`)})
		<-ctx.Done()
	case "change":
		s.locked(func() {
			if s.stream != nil {
				s.stream(&rpc.Message{Method: "notifications/tools/list_changed"})
				s.stream(&rpc.Message{Method: "notifications/resources/updated", Params: object(`{"uri":%q}`, s.watched)})
			}
		})
	case "spawn":
		signal.Ignore(syscall.SIGTERM)
		child := exec.CommandContext(context.Background(), "sleep", "120")
		if stubborn.Store(true); child.Start() == nil {
			report["child"] = rpc.Raw(child.Process.Pid)
		}
	case "chatter":
		fmt.Printf(`{"level":"debug","method":"GET","params":{"key":"operator-secret"}}`+"\n"+`{"id":%s,"result":{"key":"operator-secret"}}`+"\n", m.ID)
	case "complain":
		fmt.Fprintf(os.Stderr, "cannot use %s\n", os.Getenv("TOKEN"))
	case "exit":
		syscall.Exit(3)
	}
	return rpc.Object{"content": []byte("[]"), "structuredContent": rpc.Raw(report)}
}

func (s *toy) gate(tool string) chan struct{} {
	gate, _ := s.gates.LoadOrStore(tool, make(chan struct{}))
	return gate.(chan struct{})
}

func (s *toy) wait(ctx context.Context, tool string) {
	select {
	case <-s.gate(tool):
	case <-ctx.Done():
	}
}

func (s *toy) ask(ctx context.Context, question rpc.Object, send sender) *rpc.Message {
	id, answered := rpc.Raw(secret.Random()), make(chan *rpc.Message, 1)
	s.waiting.Store(string(id), answered)
	send(&rpc.Message{ID: id, Method: question.String("method"), Params: question.Object("params")})
	select {
	case answer := <-answered:
		return answer
	case <-ctx.Done():
		return nil
	}
}

// stubborn keeps the process running after its input has ended.
var stubborn atomic.Bool

func serveStdio(revision string) {
	var mu sync.Mutex
	send := func(m *rpc.Message) {
		mu.Lock()
		defer mu.Unlock()
		fmt.Printf("%s\n", m.Bytes())
	}
	s := &toy{id: strconv.Itoa(os.Getpid()), modern: revision == modern, stream: send}
	fmt.Println("a banner, as many servers print")
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		if m, err := rpc.Parse([]byte(lines.Text())); err == nil {
			go s.handle(context.Background(), m, send)
		}
	}
	if stubborn.Load() {
		time.Sleep(2 * time.Minute)
	}
	syscall.Exit(0) // os.Exit would wait a second for the race detector
}

// events starts an event stream. Its sender does nothing once stop has been called.
func events(w http.ResponseWriter, first string) (send sender, stop func()) {
	var mu sync.Mutex
	stopped := false
	write := func(text string) {
		mu.Lock()
		defer mu.Unlock()
		if !stopped {
			_, _ = io.WriteString(w, text)
			_ = http.NewResponseController(w).Flush()
		}
	}
	w.Header().Set("Content-Type", "text/event-stream")
	write(first)
	return func(m *rpc.Message) { write(string(rpc.MessageEvent(m.Bytes()))) }, func() {
		mu.Lock()
		defer mu.Unlock()
		stopped = true
	}
}

// toys serves sessions of toy over HTTP.
type toys struct {
	sessions sync.Map
	unknown  int // the status for a session that it does not know
}

func readMessage(r *http.Request) *rpc.Message {
	body, _ := io.ReadAll(r.Body)
	m, _ := rpc.Parse(body)
	return m
}

func (h *toys) serveSSE(w http.ResponseWriter, r *http.Request) {
	if r.Method == http.MethodGet {
		s := &toy{id: secret.Random()}
		h.sessions.Store(s.id, s)
		var stop func()
		s.locked(func() { s.stream, stop = events(w, "event: endpoint\ndata: /message?session="+s.id+"\n\n") })
		defer stop()
		<-r.Context().Done()
		return
	}
	found, ok := h.sessions.Load(r.URL.Query().Get("session"))
	if !ok {
		w.WriteHeader(h.unknown)
		return
	}
	s, m := found.(*toy), readMessage(r)
	s.locked(func() { go s.handle(context.Background(), m, s.stream) })
	w.WriteHeader(http.StatusAccepted)
}

func (h *toys) serveLegacy(w http.ResponseWriter, r *http.Request) {
	m, id := readMessage(r), r.Header.Get(rpc.HeaderSession)
	if m != nil && m.Method == rpc.Initialize {
		id = secret.Random()
		h.sessions.Store(id, &toy{id: id})
		w.Header().Set(rpc.HeaderSession, id)
	}
	found, ok := h.sessions.Load(id)
	switch s, _ := found.(*toy); {
	case !ok:
		w.WriteHeader(h.unknown)
	case r.Method == http.MethodDelete:
		h.sessions.Delete(id)
	case r.Method == http.MethodGet:
		var stop func()
		s.locked(func() { s.stream, stop = events(w, "") })
		defer stop()
		<-r.Context().Done()
	case m.Method == "disliked":
		w.WriteHeader(http.StatusBadRequest)
	default:
		s.servePost(context.Background(), w, m) // in this era, only a notification cancels
	}
}

func (s *toy) servePost(ctx context.Context, w http.ResponseWriter, m *rpc.Message) {
	if m.ID == nil || m.Method == "" {
		s.handle(ctx, m, nil)
		w.WriteHeader(http.StatusAccepted)
		return
	}
	send, stop := events(w, "")
	defer stop()
	s.handle(ctx, m, send)
}
