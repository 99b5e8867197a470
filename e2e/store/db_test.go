package store_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/refusal"
	"github.com/mcpgw/mcpgw/internal/secret"
	"github.com/mcpgw/mcpgw/internal/store"
)

const otherSecret = "another master secret, which is just as long"

type note struct {
	Text  string    `json:"text"`
	Until time.Time `json:"until,omitzero"`
}

func (n *note) Expiry() time.Time { return n.Until }

func testSealing(t *testing.T, b store.Backend) {
	db := open(t, b)
	keys := store.NewTable[note](db, store.Keys)
	must(t, keys.Put(t.Context(), "mine", &note{Text: "private words"}))
	sealed := get(t, b, store.Keys, "mine")
	equal(t, "the row is readable", strings.Contains(sealed, "private"), false)
	for table, copied := range map[store.Name]store.Row{store.Keys: row("yours", sealed), store.Users: row("mine", sealed), store.Grants: row("mine", "\x01")} {
		must(t, b.Put(t.Context(), table, copied))
		if n, err := store.NewTable[note](db, table).Get(t.Context(), copied.ID); !refusal.Is(err, refusal.StoreUnavailable) {
			t.Errorf("a row that was copied to %s/%s gave %v, %v", table, copied.ID, n, err)
		}
	}
	var prolonged string
	for life := 100 * time.Millisecond; prolonged == ""; life *= 2 {
		must(t, keys.Put(t.Context(), "brief", &note{Until: time.Now().Add(life)}))
		prolonged = get(t, b, store.Keys, "brief")
	}
	must(t, b.Put(t.Context(), store.Keys, row("brief", prolonged)))
	gwtest.Eventually(t, "a prolonged row to expire all the same", func() bool {
		n, err := keys.Get(t.Context(), "brief")
		return n == nil && err == nil
	})
}

// dump returns every row of every table.
func dump(t *testing.T, b store.Backend) (text string) {
	for _, table := range store.Names() {
		rows, err := b.List(t.Context(), table, store.Query{Limit: 1000})
		must(t, err)
		text += fmt.Sprintln(table, rows)
	}
	return text
}

// sole hides that a backend is shared, so that it can be opened several times.
type sole struct{ store.Backend }

func testSecrets(t *testing.T, shared store.Backend) {
	b := sole{shared}
	must(t, store.NewTable[note](open(t, b), store.Users).Put(t.Context(), "ana", &note{Text: "kept"}))
	refused := func(current, previous, want string) {
		t.Helper()
		before := dump(t, b)
		if _, err := store.Open(t.Context(), b, secret.NewKeyring(current, previous)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		equal(t, "the store after a refused start", dump(t, b), before)
	}
	refused(otherSecret, "", "MCPGW_SECRET_KEY")
	refused(otherSecret, otherSecret+" too", "MCPGW_SECRET_KEY")

	for _, previous := range []string{gwtest.MasterSecret, ""} {
		db, err := store.Open(t.Context(), b, secret.NewKeyring(otherSecret, previous))
		must(t, err)
		n, err := store.NewTable[note](db, store.Users).Get(t.Context(), "ana")
		must(t, err)
		equal(t, "the row under the new secret", n.Text, "kept")
	}
	refused(gwtest.MasterSecret, "", "MCPGW_SECRET_KEY")

	must(t, b.Put(t.Context(), store.Meta, row("format", string(rune(store.Format+1))+"of a later release")))
	refused(otherSecret, "", "use a newer mcpgw")
	refused(gwtest.MasterSecret, otherSecret, "use a newer mcpgw")
}

func TestEmbeddedFileIsUntouchedByAWrongSecretAndKeepsCounters(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	b := openBolt(t, dir)
	open(t, b)
	spend(t, b, store.Charge{ID: "l/kept", Amount: 3, Limit: 5})
	if _, err := store.OpenBolt(dir, nil); !errors.Is(err, store.ErrLocked) {
		t.Errorf("a second opening gave %v", err)
	}
	must(t, b.Close())
	before, err := os.ReadFile(filepath.Join(dir, config.StoreFile))
	must(t, err)

	b = openBolt(t, dir)
	if _, err := store.Open(t.Context(), b, secret.NewKeyring(otherSecret, "")); !errors.Is(err, store.ErrWrongSecret) {
		t.Errorf("got %v", err)
	}
	equal(t, "the counters", counters(t, b, ""), "l/kept=3/5")
	must(t, b.Close())
	after, err := os.ReadFile(filepath.Join(dir, config.StoreFile))
	must(t, err)
	equal(t, "the file is as it was", bytes.Equal(before, after), true)
}
