package tutorial

import (
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestFirstSteps(t *testing.T) {
	gwtest.FirstSteps(t, gwtest.Binary(t))
}
