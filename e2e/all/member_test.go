package all

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
	"github.com/mcpgw/mcpgw/internal/secret"
)

// TestMain lets the test binary serve as a stdio server.
func TestMain(m *testing.M) {
	if os.Getenv("BE_A_SERVER") == "" {
		m.Run()
		return
	}
	s := &member{name: strconv.Itoa(os.Getpid()), tools: []string{"echo", "ask"}}
	var writing sync.Mutex
	for lines := bufio.NewReader(os.Stdin); ; {
		line, err := lines.ReadBytes('\n')
		if err != nil {
			return
		}
		go s.handle(line, nil, func(m *rpc.Message) {
			writing.Lock()
			defer writing.Unlock()
			fmt.Printf("%s\n", m.Bytes())
		})
	}
}

// process returns the settings of a member that runs as a command, and whose name is its process id.
func process(t *testing.T) string {
	self, err := os.Executable()
	gwtest.Must(t, err)
	return fmt.Sprintf(`command: %q, env: {BE_A_SERVER: "1", GORACE: atexit_sleep_ms=0}`, self)
}

// member is a server of one era with tools that a test can change, the prompt "greet", and resources.
// Every answer has its name. The tool "ask" samples the client's model, and any other returns its argument "text".
type member struct {
	*gwtest.Upstream
	name   string
	modern bool

	answers sync.Map // from the id of a question to the channel that waits for its answer
	mu      sync.Mutex
	tools   []string // each a name, then optionally a space and a description
	streams map[chan *rpc.Message]bool
}

func newMember(t testing.TB, name, era string, tools ...string) *member {
	s := &member{name: name, modern: era == modern, tools: tools}
	s.Upstream = gwtest.NewUpstream(t, s.ServeHTTP)
	return s
}

func (s *member) setTools(tools ...string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tools = tools
}

func (s *member) listeners() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.streams)
}

func (s *member) notify(method, params string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for stream := range s.streams {
		stream <- &rpc.Message{Method: method, Params: object("%s", params)}
	}
}

// count returns the number of requests that the member has had with a method.
func (s *member) count(method string) int {
	return len(slices.DeleteFunc(s.Seen(), func(r gwtest.Seen) bool { return gwtest.Field([]byte(r.Body), "method") != method }))
}

func object(format string, args ...any) rpc.Object {
	return rpc.As[rpc.Object](fmt.Appendf(nil, format, args...))
}

func (s *member) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	method := gwtest.Field(body, "method")
	if method == rpc.Initialize && !s.modern {
		w.Header().Set(rpc.HeaderSession, secret.Random())
	}
	if r.Method != http.MethodGet && (method == "" || gwtest.Field(body, "id") == "") {
		w.WriteHeader(http.StatusAccepted)
	}
	w.Header().Set("Content-Type", "text/event-stream")
	send := func(m *rpc.Message) {
		_, _ = w.Write(rpc.MessageEvent(m.Bytes()))
		_ = http.NewResponseController(w).Flush()
	}
	if r.Method != http.MethodGet && method != rpc.Listen {
		s.handle(body, r.Context().Done(), send)
		return
	}
	stream := make(chan *rpc.Message, 16)
	s.mu.Lock()
	if s.streams == nil {
		s.streams = map[chan *rpc.Message]bool{}
	}
	s.streams[stream] = true
	s.mu.Unlock()
	for send(&rpc.Message{Method: "notifications/subscriptions/acknowledged"}); r.Context().Err() == nil; {
		select {
		case m := <-stream:
			send(m)
		case <-r.Context().Done():
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.streams, stream)
}

func (s *member) handle(data []byte, gone <-chan struct{}, send func(*rpc.Message)) {
	m, err := rpc.Parse(data)
	if err != nil || m.ID == nil {
		return
	}
	if waiting, ok := s.answers.Load(string(m.ID)); ok && m.Method == "" {
		waiting.(chan string) <- m.Result.Object("content").String("text")
	}
	if m.Method == "" {
		return
	}
	text := rpc.As[string](m.Params.Object("arguments")["text"])
	if m.Method == rpc.ToolsCall && m.Params.String("name") == "ask" {
		id, answer := rpc.Raw(secret.Random()), make(chan string, 1)
		s.answers.Store(string(id), answer)
		send(&rpc.Message{ID: id, Method: "sampling/createMessage", Params: object(`{"messages":[],"maxTokens":1}`)})
		select {
		case text = <-answer:
		case <-gone:
		}
	}
	if result := s.result(m, text); result != nil {
		send(&rpc.Message{ID: m.ID, Result: result})
	} else {
		send(&rpc.Message{ID: m.ID, Error: rpc.Errorf(rpc.CodeMethodNotFound, "Method not found")})
	}
}

func (s *member) result(m *rpc.Message, text string) rpc.Object {
	const capabilities = `{"tools":{"listChanged":true},"prompts":{},"resources":{"subscribe":true}}`
	switch name := m.Params.String("name"); {
	case m.Method == rpc.Discover && s.modern:
		return object(`{"supportedVersions":[%q],"capabilities":%s}`, modern, capabilities)
	case m.Method == rpc.Initialize && !s.modern:
		return object(`{"protocolVersion":%q,"capabilities":%s,"serverInfo":{"name":"member","version":"1"}}`, legacy, capabilities)
	case m.Method == rpc.ToolsList:
		return s.toolPage(m.Params.String("cursor"))
	case m.Method == rpc.ToolsCall:
		return object(`{"content":[{"type":"text","text":%s},{"type":"resource_link","name":"link","uri":"link://%s"}]}`,
			rpc.Raw(strings.TrimSpace(s.name+" ran "+name+" "+text)), s.name)
	case m.Method == "prompts/list":
		return object(`{"prompts":[{"name":"greet"}]}`)
	case m.Method == rpc.PromptsGet:
		return object(`{"description":"%s gave %s","messages":[]}`, s.name, name)
	case m.Method == "completion/complete":
		return object(`{"completion":{"values":["%s completed %s"]}}`, s.name, cmp.Or(m.Params.Object("ref").String("name"), m.Params.Object("ref").String("uri")))
	case m.Method == "resources/list":
		return object(`{"resources":[{"name":"readme","uri":"file:///readme"},{"name":"own","uri":"own://%s"}]}`, s.name)
	case m.Method == "resources/templates/list":
		return object(`{"resourceTemplates":[{"name":"rows","uriTemplate":"rows://%s/{id}"}]}`, s.name)
	case m.Method == rpc.ResourcesRead:
		return object(`{"contents":[{"uri":%q,"text":"%s read %[1]s"}]}`, m.Params.String("uri"), s.name)
	case m.Method == "resources/subscribe":
		return rpc.Object{}
	}
	return nil
}

// toolPage lists three tools at a time.
func (s *member) toolPage(cursor string) rpc.Object {
	s.mu.Lock()
	defer s.mu.Unlock()
	first, _ := strconv.Atoi(cursor)
	result, tools := rpc.Object{}, []rpc.Object{}
	for _, tool := range s.tools[first:min(first+3, len(s.tools))] {
		name, description, _ := strings.Cut(tool, " ")
		tools = append(tools, object(`{"name":%s,"description":%s,"inputSchema":{"type":"object"}}`, rpc.Raw(name), rpc.Raw(description)))
	}
	if first+3 < len(s.tools) {
		result["nextCursor"] = rpc.Raw(strconv.Itoa(first + 3))
	}
	return result.With("tools", rpc.Raw(tools))
}
