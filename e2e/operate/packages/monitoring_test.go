package packages

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/go-json-experiment/json"
	"go.yaml.in/yaml/v3"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
	"github.com/mcpgw/mcpgw/internal/config"
	"github.com/mcpgw/mcpgw/internal/refusal"
)

// query is an expression, and the text that shows the labels of its result.
type query struct{ name, expr, legend string }

func alertQueries(t *testing.T) (queries []query) {
	var file struct {
		Groups []struct {
			Rules []struct {
				Alert, Expr string
				Annotations map[string]string
			}
		}
	}
	gwtest.Must(t, yaml.Unmarshal([]byte(read(t, source(t, "deploy/monitoring/alerts.yaml"))), &file))
	for _, group := range file.Groups {
		for _, rule := range group.Rules {
			queries = append(queries, query{rule.Alert, rule.Expr, rule.Annotations["summary"] + rule.Annotations["description"]})
		}
	}
	return queries
}

func dashboardQueries(t *testing.T) (queries []query) {
	var dashboard struct {
		Templating struct {
			List []struct{ Name, Type, Query string }
		}
		Panels []struct {
			Title   string
			Targets []struct{ Expr, LegendFormat string }
		}
	}
	text := strings.ReplaceAll(read(t, source(t, "deploy/monitoring/dashboard.json")), "$__rate_interval", "5m")
	gwtest.Must(t, json.Unmarshal([]byte(text), &dashboard, json.MatchCaseInsensitiveNames(true)))
	labelValues := regexp.MustCompile(`^label_values\((.*), (\w+)\)$`)
	for _, variable := range dashboard.Templating.List {
		if variable.Type == "query" {
			queries = append(queries, query{name: variable.Name, expr: labelValues.ReplaceAllString(variable.Query, "count by ($2) ($1)")})
		}
	}
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			queries = append(queries, query{panel.Title, target.Expr, target.LegendFormat})
		}
	}
	return queries
}

// series has the values of each label of each metric.
type series map[string]map[string][]string

// scrape runs a gateway until it shows every metric, since some appear only when first counted.
func scrape(t *testing.T) series {
	failing := gwtest.NewUpstream(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusInternalServerError) })
	g := gwtest.Start(t, fmt.Sprintf(`servers:
  demo: {url: "builtin:demo"}
  shared: {url: "%[1]s/mcp", auth_type: oauth_auto, connection: shared}
  machine: {url: "%[1]s/mcp", client_credentials: {token_endpoint: "%[1]s/token", client_id: a, client_secret: b}}
`, failing.URL), gwtest.RedisEnv(gwtest.NewRedis(t).URL))
	g.Call("demo", g.AdminKey, "echo").Want(http.StatusOK)
	g.Call("machine", g.AdminKey, "echo").Want(http.StatusBadGateway)
	hangup := make(chan os.Signal, 1)
	hangup <- syscall.SIGHUP
	go g.Watch(t.Context(), func() (*config.Config, error) { return g.Load("") }, hangup)
	var text string
	gwtest.Eventually(t, "the failure, the reload and the store's risk to be counted", func() bool {
		text = g.Get("/metrics", g.AdminKey).Want(http.StatusOK).Body
		return strings.Contains(text, `code="502"`) && strings.Contains(text, "_reloads_total{") && strings.Contains(text, "_store_risk{")
	})

	scraped := series{"up": {}} // Prometheus makes this one
	for _, line := range regexp.MustCompile(`(?m)^(\w+)(\{.*\})? `).FindAllStringSubmatch(text, -1) {
		if scraped[line[1]] == nil {
			scraped[line[1]] = map[string][]string{}
		}
		for _, label := range matcher.FindAllStringSubmatch(line[2], -1) {
			scraped[line[1]][label[1]] = append(scraped[line[1]][label[1]], label[3])
		}
	}
	for _, kind := range refusal.Kinds() {
		scraped["mcpgw_refusals_total"]["reason"] = append(scraped["mcpgw_refusals_total"]["reason"], string(kind.Reason))
	}
	return scraped
}

var (
	matcher  = regexp.MustCompile(`(\w+)(=~|!~|!=|=)"([^"]*)"`)
	grouping = regexp.MustCompile(`\b(?:by|on|without|ignoring) \(([^)]*)\)`)
	shown    = regexp.MustCompile(`\{\{ *(?:\$labels\.)?(\w+) *}}`)
	// A name that no bracket follows is a metric, unless it is an operator.
	selector = regexp.MustCompile(`\b([a-z_]\w*)(\{[^}]*\}| *\()?`)
)

// problems returns what the query asks for that the gateway does not export.
func (scraped series) problems(q query) (problems []string) {
	fromPrometheus := []string{"job", "instance", "namespace"}
	labels := slices.Clone(fromPrometheus)
	for _, found := range selector.FindAllStringSubmatch(grouping.ReplaceAllString(q.expr, ""), -1) {
		name, metric := found[1], scraped[found[1]]
		if strings.HasSuffix(found[2], "(") || slices.Contains([]string{"and", "or", "unless"}, name) {
			continue
		} else if metric == nil {
			problems = append(problems, "there is no metric "+name)
		}
		for label := range metric {
			labels = append(labels, label)
		}
		for _, m := range matcher.FindAllStringSubmatch(found[2], -1) {
			pattern := strings.Replace(m[3], "$server", ".*", 1)
			if !slices.Contains(fromPrometheus, m[1]) && !slices.ContainsFunc(metric[m[1]], regexp.MustCompile("^(?:"+pattern+")$").MatchString) {
				problems = append(problems, fmt.Sprintf("%s has no %s", name, m[0]))
			}
		}
	}
	for _, list := range slices.Concat(grouping.FindAllStringSubmatch(q.expr, -1), shown.FindAllStringSubmatch(q.legend, -1)) {
		for label := range strings.SplitSeq(list[1], ", ") {
			if !slices.Contains(labels, label) {
				problems = append(problems, "there is no label "+label)
			}
		}
	}
	return problems
}

func TestDashboardAndAlertsUseOnlyWhatTheGatewayExports(t *testing.T) {
	t.Parallel()
	scraped, alerts, panels := scrape(t), alertQueries(t), dashboardQueries(t)
	if len(alerts) == 0 || len(panels) == 0 {
		t.Fatalf("found %d alerts and %d queries of the dashboard", len(alerts), len(panels))
	}
	for _, q := range slices.Concat(alerts, panels) {
		if problems := scraped.problems(q); problems != nil {
			t.Errorf("%s: %s", q.name, strings.Join(problems, "; "))
		}
	}
	for _, wrong := range []query{
		{expr: `rate(mcpgw_request_total[5m])`},
		{expr: `mcpgw_requests_total{status="200"}`},
		{expr: `mcpgw_refusals_total{reason="store_down"}`},
		{expr: `sum by (tool) (mcpgw_requests_total)`},
		{expr: `mcpgw_config_stale`, legend: "{{ $labels.server }}"},
	} {
		if scraped.problems(wrong) == nil {
			t.Errorf("the check lets %v pass", wrong)
		}
	}
}

func TestDashboardQueriesAreValidPromQL(t *testing.T) {
	t.Parallel()
	rules := "groups:\n- name: dashboard\n  rules:\n"
	for i, q := range dashboardQueries(t) {
		rules += fmt.Sprintf("  - {record: query%d, expr: %q}\n", i, q.expr)
	}
	file := filepath.Join(t.TempDir(), "rules.yaml")
	write(t, file, rules, 0o600)
	run(t, "", nil, "promtool", "check", "rules", file)
}

func TestEachAlertFiresOnItsFaultAlone(t *testing.T) {
	t.Parallel()
	const cases = "testdata/alerts_test.yaml"
	run(t, "", nil, "promtool", "check", "rules", source(t, "deploy/monitoring/alerts.yaml"))
	run(t, "", nil, "promtool", "test", "rules", cases)
	for _, q := range alertQueries(t) {
		contains(t, read(t, cases), `alertname="`+q.name+`"`)
	}
}
