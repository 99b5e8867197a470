package bridge

import (
	"time"

	"github.com/mcpgw/mcpgw/internal/mcp/rpc"
)

// LinkWait is how long a call waits for the user after the client has opened a link. Clients give up at a minute.
const LinkWait = 45 * time.Second

// OpensLinks reports whether the client has declared URL elicitation.
func (c *Client) OpensLinks() bool { return c.Capabilities.Object("elicitation")["url"] != nil }

// LinkQuestion returns the result that has a client open a link. name is both its requestState and the key of its question.
func LinkQuestion(name, link, message string) rpc.Object {
	question := rpc.Object{"method": rpc.Raw(elicit), "params": rpc.Raw(map[string]string{"mode": "url", "url": link, "message": message})}
	return rpc.Object{"resultType": rpc.Raw(inputRequired), "requestState": rpc.Raw(name), "inputRequests": rpc.Object{name: question.Raw()}.Raw()}
}

// NeedsInput reports whether a result asks the client for input, and so ends nothing.
func NeedsInput(result rpc.Object) bool { return result.String("resultType") == inputRequired }
