package gwtest

import (
	"context"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/emulation"
	"github.com/chromedp/chromedp"
)

// ScreenshotsEnv names the environment variable that holds the directory in which Inspect saves screenshots.
const ScreenshotsEnv = "MCPGW_SCREENSHOTS"

// Chromium is a tab in a headless browser of its own, which can reach loopback alone. Selectors are CSS.
type Chromium struct {
	T       testing.TB
	Context context.Context // for chromedp
}

// StartChromium runs a browser with an empty profile until the test ends.
func StartChromium(t testing.TB) *Chromium {
	t.Helper()
	names := []string{"chromium", "chromium-browser", "google-chrome"}
	found := slices.IndexFunc(names, func(name string) bool { _, err := exec.LookPath(name); return err == nil })
	if found < 0 {
		Missing(t, "chromium")
	}
	options := append(chromedp.DefaultExecAllocatorOptions[:], chromedp.ExecPath(names[found]), chromedp.DisableGPU, chromedp.WindowSize(1280, 800),
		chromedp.Flag("disable-quic", true), chromedp.Flag("disable-component-update", true), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost"))
	if os.Geteuid() == 0 { // it does not start as root otherwise
		options = append(options, chromedp.NoSandbox)
	}
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Minute)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewExecAllocator(ctx, options...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	Must(t, chromedp.Do(ctx))
	return &Chromium{t, ctx}
}

// Do runs steps, and ends the test if one fails.
func (c *Chromium) Do(steps ...chromedp.Action[chromedp.Void]) {
	c.T.Helper()
	ctx, cancel := context.WithTimeout(c.Context, time.Minute)
	defer cancel()
	Must(c.T, chromedp.Do(ctx, steps...))
}

// Open goes to a URL.
func (c *Chromium) Open(location string) {
	c.T.Helper()
	c.Do(chromedp.Navigate(location))
}

// Fill types text into a field, in place of what it holds.
func (c *Chromium) Fill(selector, text string) {
	c.T.Helper()
	c.Eval(fmt.Sprintf(`document.querySelector(%q).value = ""`, selector))
	c.Do(chromedp.SendKeys(chromedp.CSS(selector), text))
}

// Click clicks a link or a form's button, waits for the next page, and returns its status.
func (c *Chromium) Click(selector string) int {
	c.T.Helper()
	ctx, cancel := context.WithTimeout(c.Context, time.Minute)
	defer cancel()
	resp, err := chromedp.RunResponse(ctx, chromedp.Click(chromedp.CSS(selector)))
	Must(c.T, err)
	return int(resp.Status)
}

// SignIn fills and sends the sign-in form of the gateway or of an OIDC provider, and returns the next page's status.
func (c *Chromium) SignIn(user, password string) int {
	c.T.Helper()
	c.Fill("[name=username]", user)
	c.Fill("[name=password]", password)
	return c.Click("form:has([name=password]) button")
}

// Eval returns the value of a JavaScript expression, or of the promise that it gives, as text.
func (c *Chromium) Eval(expression string) string {
	c.T.Helper()
	value, err := chromedp.Run(c.Context, chromedp.Evaluate[string]("Promise.resolve("+expression+").then(String)", chromedp.EvalAwaitPromise))
	Must(c.T, err)
	return value
}

// URL returns where the tab is.
func (c *Chromium) URL() *url.URL {
	c.T.Helper()
	u, err := url.Parse(c.Eval("location.href"))
	Must(c.T, err)
	return u
}

// Shows ends the test unless a person could read each of the texts on the page.
func (c *Chromium) Shows(texts ...string) {
	c.T.Helper()
	all := strings.Join(strings.Fields(c.Eval("document.body.innerText")), " ")
	for _, text := range texts {
		if !strings.Contains(all, text) {
			c.T.Fatalf("at %.300s the page says %.2000s\nwant %q", c.URL(), all, text)
		}
	}
}

// pageFaults lists what is wrong with any page, whatever it is for.
const pageFaults = `[
	document.documentElement.scrollWidth > document.documentElement.clientWidth && "it scrolls sideways",
	getComputedStyle(document.body).margin !== "0px" && "its stylesheet does not apply",
	document.querySelectorAll("h1").length !== 1 && "it has not exactly one h1",
	...performance.getEntriesByType("resource").filter(r => ![...document.querySelectorAll("img.icon")].some(icon => icon.src === r.name)).map(r => "it loads " + r.name),
	...[...document.querySelectorAll("input:not([type=hidden]), select, textarea")]
		.filter(e => !e.labels.length && !e.ariaLabel).map(e => "the field " + e.name + " has no label"),
].filter(Boolean).join("; ")`

// axeFaults lists what axe-core finds serious or critical.
const axeFaults = `axe.run({resultTypes: ["violations"], preload: false}).then(found => found.violations.filter(v => ["serious", "critical"].includes(v.impact))
	.map(v => v.help + ": " + v.nodes.slice(0, 3).map(n => n.html.slice(0, 200)).join(", ")).join("; "))`

// Inspect checks one of the gateway's pages in light and dark, at the width of a desktop and of a phone.
// If ScreenshotsEnv is set, it saves each view there as NAME-desktop-light.png and so on.
func (c *Chromium) Inspect(name string) {
	c.T.Helper()
	axe, err := os.ReadFile(filepath.Join(NodeDir(c.T), "node_modules", "axe-core", "axe.min.js"))
	if err != nil {
		Missing(c.T, "axe-core")
	}
	c.Eval(fmt.Sprintf("(() => { %s\n})()", axe))
	for _, screen := range []struct {
		name          string
		width, height int64
	}{{"phone", 360, 640}, {"desktop", 1280, 800}} {
		for _, scheme := range []string{"dark", "light"} {
			c.Do(chromedp.EmulateViewport(screen.width, screen.height))
			_, err := chromedp.Call(c.Context, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{
				Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}},
			})
			Must(c.T, err)
			view := name + "-" + screen.name + "-" + scheme
			if faults := strings.Trim(c.Eval(pageFaults)+"; "+c.Eval(axeFaults), "; "); faults != "" {
				c.T.Errorf("%s: %s", view, faults)
			}
			if dir := os.Getenv(ScreenshotsEnv); dir != "" {
				image, err := chromedp.Run(c.Context, chromedp.FullScreenshot(100))
				Must(c.T, err)
				Must(c.T, os.MkdirAll(dir, 0o750))
				Must(c.T, os.WriteFile(filepath.Join(dir, view+".png"), image, 0o600))
			}
		}
	}
}
