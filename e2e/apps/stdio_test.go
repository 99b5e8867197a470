package apps

import (
	"bufio"
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const stdioArgument = "serve-stdio"

// serveStdio is a local server whose one tool is named after its NOTES_TOKEN, to show that the variable arrived.
// The name is in capitals, since the gateway redacts the value itself.
func serveStdio() {
	handler := gwtest.Tools(strings.ToUpper(os.Getenv("NOTES_TOKEN")))
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		reply := httptest.NewRecorder()
		handler(reply, httptest.NewRequest(http.MethodPost, "/", bytes.NewReader(lines.Bytes())))
		if reply.Body.Len() > 0 {
			fmt.Println(reply.Body)
		}
	}
}
