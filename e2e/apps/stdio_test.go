package apps

import (
	"bufio"
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const stdioArgument = "serve-stdio"

// serveStdio is a local server whose one tool is named after its NOTES_TOKEN, to show that the variable arrived.
func serveStdio() {
	handler := gwtest.Tools(os.Getenv("NOTES_TOKEN"))
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		reply := httptest.NewRecorder()
		handler(reply, httptest.NewRequest(http.MethodPost, "/", bytes.NewReader(lines.Bytes())))
		if reply.Body.Len() > 0 {
			fmt.Println(reply.Body)
		}
	}
}
