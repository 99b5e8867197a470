package sandbox

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

const filesystem = "@modelcontextprotocol/server-filesystem"

// registry serves the installed packages of the tests, each in every version that is there, and counts the downloads.
func registry(t *testing.T) (url string, downloads *atomic.Int32) {
	gwtest.Tool(t, "mcp-server-filesystem")
	lock, err := os.ReadFile(filepath.Join(gwtest.NodeDir(t), "package-lock.json"))
	gwtest.Must(t, err)
	installed, downloads := rpc.As[rpc.Object](lock).Object("packages"), &atomic.Int32{}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if dir, ok := strings.CutPrefix(r.URL.Path, "/tarball/"); ok && installed[dir] != nil {
			downloads.Add(1)
			path := filepath.Join(gwtest.NodeDir(t), dir)
			tar := exec.Command("tar", "-c", "--exclude=node_modules", "-C", filepath.Dir(path), filepath.Base(path))
			tar.Stdout = w
			_ = tar.Run() // npm notices a broken archive
			return
		}
		versions := rpc.Object{}
		for dir := range installed {
			if data, err := os.ReadFile(filepath.Join(gwtest.NodeDir(t), dir, "package.json")); err == nil && strings.HasSuffix(dir, "node_modules"+r.URL.Path) {
				manifest := rpc.As[rpc.Object](data)
				manifest["dist"] = rpc.Object{"tarball": rpc.Raw("http://" + r.Host + "/tarball/" + dir)}.Raw()
				versions[manifest.String("version")] = manifest.Raw()
			}
		}
		if len(versions) == 0 {
			http.NotFound(w, r)
			return
		}
		_, _ = w.Write(rpc.Object{"name": rpc.Raw(r.URL.Path[1:]), "versions": versions.Raw()}.Raw())
	}))
	t.Cleanup(server.Close)
	return server.URL, downloads
}

// installNode copies the tests' Node.js to where any account can read it, outside the system's folders, and returns an env for it.
func (h *host) installNode() string {
	npx, err := filepath.EvalSymlinks(gwtest.Tool(h.T, "npx"))
	gwtest.Must(h.T, err)
	node, err := filepath.EvalSymlinks(gwtest.Tool(h.T, "node"))
	gwtest.Must(h.T, err)
	h.copy(node, "nvm/bin/node")
	libraries, err := filepath.Glob(filepath.Join(node, "../../lib/lib*.so.*")) // those of conda's build
	gwtest.Must(h.T, err)
	for _, library := range libraries {
		if strings.Count(filepath.Base(library), ".") == 2 { // the name that the loader asks for
			h.copy(library, "nvm/lib/"+filepath.Base(library))
		}
	}
	h.write("nvm/ssl/openssl.cnf", "") // a copy would still look for that of its original
	h.copy(filepath.Dir(filepath.Dir(npx)), "nvm/lib/node_modules/npm")
	gwtest.Must(h.T, os.Symlink("../lib/node_modules/npm/bin/npx-cli.js", h.path("nvm/bin/npx")))
	return fmt.Sprintf("{PATH: %q, OPENSSL_CONF: %q}", h.path("nvm/bin")+":/usr/bin:/bin", h.path("nvm/ssl/openssl.cnf"))
}

// fileClient is a session with the file server, whose client has these roots.
type fileClient struct {
	*host
	key, session string
}

func (h *host) openFiles(key string, roots ...string) fileClient {
	const initialize = `{"jsonrpc":"2.0","id":1,"method":"initialize","params":{"protocolVersion":"2025-11-25","capabilities":{"roots":{}},"clientInfo":{"name":"test","version":"1"}}}`
	c := fileClient{h, key, h.Post("/files/mcp", key, initialize).Want(200, "filesystem").Header.Get(rpc.HeaderSession)}
	var list []rpc.Object
	for _, root := range roots {
		list = append(list, rpc.Object{"uri": rpc.Raw("file://" + root)})
	}
	stream := h.Open(http.MethodGet, "/files/mcp", key, "", rpc.HeaderSession, c.session)
	var answered atomic.Bool
	go func() {
		for events := rpc.NewEventReader(context.Background(), stream.Body, 1<<20); ; {
			e, err := events.Next()
			if err != nil {
				return
			} else if gwtest.Field(e.Data, "method") == "roots/list" {
				c.post(fmt.Sprintf(`{"jsonrpc":"2.0","id":%s,"result":{"roots":%s}}`, rpc.As[rpc.Object](e.Data)["id"], rpc.Raw(list)))
				answered.Store(true)
			}
		}
	}()
	c.post(`{"jsonrpc":"2.0","method":"notifications/initialized"}`).Want(202)
	gwtest.Eventually(h.T, "the server to ask on the stream", func() bool { // during a call, it would ask on that call's
		c.post(`{"jsonrpc":"2.0","method":"notifications/roots/list_changed"}`).Want(202)
		return answered.Load()
	})
	gwtest.Eventually(h.T, "the server to take the roots", func() bool {
		return strings.Contains(c.call("list_allowed_directories", "").Body, roots[len(roots)-1])
	})
	return c
}

func (c fileClient) post(body string) *gwtest.Reply {
	return c.Post("/files/mcp", c.key, body, rpc.HeaderSession, c.session)
}

func (c fileClient) call(tool, path string) *gwtest.Reply {
	return c.post(fmt.Sprintf(`{"jsonrpc":"2.0","id":2,"method":"tools/call","params":{"name":%q,"arguments":{"path":%q,"content":"saved"}}}`, tool, path))
}

func TestRealFileServerByNpxStaysInItsSandboxWhateverItsRoots(t *testing.T) {
	asEachAccount(t, func(t *testing.T, h *host) {
		url, downloads := registry(t)
		h.write("package.json", "{}") // npx looks for a project in cwd, where it may read nothing
		h.write(".npmrc", "fund=false")
		h.write("nvm/etc/npmrc", "registry="+url)
		h.serve(fmt.Sprintf(`files: {command: npx, args: [-y, %q, %q], roots: client, sandbox: {write: [work]}, env: %s}`,
			filesystem, h.path("work"), h.installNode()))
		first := h.openFiles(ana, h.path("work"), h.path("other"))
		first.call("read_text_file", h.path("work/draft")).Want(200, "a draft")
		first.call("write_file", h.path("work/new")).Want(200, "Successfully")
		homes, _ := filepath.Glob(h.path("data/homes/*/files/home"))
		if len(homes) != 1 {
			t.Fatalf("the homes are %v", homes)
		}
		cached := downloads.Load()
		h.openFiles(ana, h.path("work"), homes[0]).call("write_file", homes[0]+"/diary").Want(200, "Successfully")
		if cached == 0 || downloads.Load() != cached {
			t.Errorf("the first process downloaded %d packages, and both %d", cached, downloads.Load())
		}

		c := h.openFiles(bo, h.dir, h.path("data"), homes[0])
		c.call("list_directory", h.path("work")).Want(200, "draft", "new")
		for _, path := range []string{h.path("servers.yaml"), h.path("data/secret.key"), homes[0] + "/diary"} {
			c.call("read_text_file", path).Want(200, denied)
			c.call("write_file", path).Want(200, denied)
			c.call("list_directory", filepath.Dir(path)).Want(200, denied)
		}
	})
}
