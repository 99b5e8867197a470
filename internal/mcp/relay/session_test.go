package relay

import (
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
)

func TestSessionIDsOutliveOneChangeOfMasterSecret(t *testing.T) {
	id := NewBinder(secret.NewKeyring("old", "")).Bind(Session{ID: "s"}, "server", "ana")
	if s, err := NewBinder(secret.NewKeyring("new", "old")).Open(id, "server", "ana"); err != nil || s.ID != "s" {
		t.Errorf("during the change: %+v, %v", s, err)
	}
	if _, err := NewBinder(secret.NewKeyring("new", "")).Open(id, "server", "ana"); !refusal.Is(err, refusal.UnknownSession) {
		t.Errorf("after the change: %v", err)
	}
}

func FuzzSessionID(f *testing.F) {
	f.Add("abc", false, uint16(3), byte('.'^'~'))
	f.Add("a.b~", true, uint16(28), byte(1))
	f.Add(strings.Repeat(".", 100), false, uint16(0), byte(0xff))
	binder := NewBinder(secret.NewKeyring("master", "previous"))
	f.Fuzz(func(t *testing.T, id string, own bool, at uint16, flip byte) {
		if id == "" {
			return
		}
		session := Session{ID: id, Own: own}
		bound := binder.Bind(session, "server", "ana")
		if got, err := binder.Open(bound, "server", "ana"); err != nil || got != session {
			t.Fatalf("%q opens as %+v, %v", bound, got, err)
		}
		if strings.ContainsFunc(bound[len(id):], func(r rune) bool { return r < '!' || r > '~' }) {
			t.Errorf("%q is not visible ASCII", bound)
		}
		changed := []byte(bound)
		changed[int(at)%len(changed)] ^= max(flip, 1)
		for _, foreign := range [][3]string{
			{bound, "server", "bob"}, {bound, "other", "ana"}, {bound, "servera", "na"}, {id, "server", "ana"},
			{string(changed), "server", "ana"}, {bound[:int(at)%len(bound)], "server", "ana"}, {bound + "A", "server", "ana"},
		} {
			if _, err := binder.Open(foreign[0], foreign[1], foreign[2]); !refusal.Is(err, refusal.UnknownSession) {
				t.Errorf("%q: got %v", foreign, err)
			}
		}
	})
}
