package packages

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

const (
	apiKey       = "pk_0123456789abcdef0123456789abcdef0123456789abcdef"
	masterSecret = "0123456789abcdef0123456789abcdef"
	publicHost   = "mcp.example.com"
)

// values returns the values that every release needs, and then these.
func values(settings ...string) (args []string) {
	required := []string{"image.repository=registry.example.com/mcpgw", "image.tag=1.2.3", "publicURL=https://" + publicHost}
	for _, setting := range slices.Concat(required, settings) {
		args = append(args, "--set", setting)
	}
	return args
}

func (p *pod) wantHealthy(t *testing.T) {
	t.Helper()
	p.WaitFor(t, "Console:")
	for _, of := range []probe{p.Startup, p.Liveness, p.Readiness} {
		p.probe(of).Want(http.StatusOK)
	}
}

func TestChartWithItsDefaultsStartsAFleet(t *testing.T) {
	t.Parallel()
	redis := gwtest.NewRedis(t)
	r := render(t, values("secrets.MCPGW_SECRET_KEY="+masterSecret, "secrets.ADMIN_KEY="+apiKey, "secrets.REDIS_URL="+redis.URL)...)
	r.wantKinds("ConfigMap Deployment PodDisruptionBudget Secret Service")
	one, other := r.start(cluster{}), r.start(cluster{})
	one.wantHealthy(t)
	other.wantHealthy(t)
	made := one.ports["http"].Post("/admin/v1/keys", apiKey, `{"name": "ci"}`, "Host", publicHost).Want(http.StatusCreated)
	other.ports["http"].Call("demo", made.Field("key"), "echo", "Host", publicHost).Want(http.StatusOK, `"result"`)

	// An outage of Redis takes a pod out of the Service, and does not get it restarted.
	redis.Kill()
	gwtest.Eventually(t, "readiness to fail", func() bool { return one.probe(one.Readiness).Status == http.StatusServiceUnavailable })
	one.probe(one.Liveness).Want(http.StatusOK)
}

func TestChartWithEveryOptionFitsTogether(t *testing.T) {
	t.Parallel()
	r := render(t, "--values", "testdata/fleet.yaml")
	r.wantKinds("ConfigMap Deployment Ingress PodDisruptionBudget Service Service ServiceMonitor")
	secret := gwtest.Env{"MCPGW_SECRET_KEY": masterSecret, "REDIS_URL": gwtest.NewRedis(t).URL, "CI_KEY": apiKey}
	p := r.start(cluster{secrets: map[string]gwtest.Env{"mine": secret}})
	p.wantHealthy(t)

	web, metrics, monitor := r.get("Service", "gw-mcpgw"), r.get("Service", "gw-mcpgw-metrics"), r.get("ServiceMonitor", "gw-mcpgw")
	deployment := r.get("Deployment", "gw-mcpgw")
	for _, m := range []manifest{web, metrics, deployment, r.get("PodDisruptionBudget", "gw-mcpgw")} {
		if !m.selects(t, deployment.Spec.Template.Metadata.Labels) {
			t.Errorf("the %s %s does not select the pods", m.Kind, m.Metadata.Name)
		}
	}
	if !monitor.selects(t, metrics.Metadata.Labels) || monitor.Spec.Endpoints[0].Port != metrics.Spec.Ports[0].Name {
		t.Error("the ServiceMonitor does not find the metrics")
	}
	if len(web.Spec.Ports) != 1 {
		t.Errorf("the Service for clients has the ports %v", web.Spec.Ports)
	}
	front, host := p.ports[web.Spec.Ports[0].TargetPort], r.get("Ingress", "gw-mcpgw").Spec.Rules[0].Host
	front.Call("sample", apiKey, "whoami", "Host", host).Want(http.StatusOK, `"mcp_server":"sample"`)
	front.Call("demo", apiKey, "whoami", "Host", host).Want(http.StatusNotFound)
	front.Get("/metrics", "", "Host", host).Want(http.StatusUnauthorized)
	p.ports[metrics.Spec.Ports[0].TargetPort].Get(monitor.Spec.Endpoints[0].Path, "", "Host", "10.0.0.7:9788").
		Want(http.StatusOK, `server="sample"`)

	secret["REDIS_URL"] = ""
	r.start(cluster{secrets: map[string]gwtest.Env{"mine": secret}}).WaitFor(t, "redis_url")
}

func TestChartKeepsTheEmbeddedStoreOnItsVolume(t *testing.T) {
	t.Parallel()
	r := render(t, values("store=embedded", "replicas=1", "persistence.enabled=true", "existingSecret=mine")...)
	r.wantKinds("ConfigMap Deployment PersistentVolumeClaim Service")
	if strategy := r.get("Deployment", "gw-mcpgw").Spec.Strategy.Type; strategy != "Recreate" {
		t.Errorf("with the strategy %s, a new pod would wait for ever for the old one's store", strategy)
	}
	contains(t, r.get("PersistentVolumeClaim", "gw-mcpgw").Metadata.Annotations["helm.sh/resource-policy"], "keep")
	c := cluster{claims: t.TempDir(), secrets: map[string]gwtest.Env{"mine": {"MCPGW_SECRET_KEY": masterSecret, "ADMIN_KEY": apiKey}}}
	first := r.start(c)
	first.wantHealthy(t)
	key := first.ports["http"].Post("/admin/v1/keys", apiKey, `{"name": "ci"}`).Want(http.StatusCreated).Field("key")
	first.Kill()
	second := r.start(c)
	second.wantHealthy(t)
	second.ports["http"].Call("demo", key, "echo").Want(http.StatusOK, `"result"`)
}

func TestChartRefusesUnsafeValues(t *testing.T) {
	t.Parallel()
	const mine, both = "existingSecret=mine ", "secrets.REDIS_URL=redis://redis secrets.ADMIN_KEY=k "
	for settings, want := range map[string]string{
		mine + "store=embedded persistence.enabled=true":            "Several replicas need Redis",
		mine + "store=embedded replicas=1":                          "The embedded store needs a volume",
		mine + "persistence.existingClaim=data":                     "cannot share a volume",
		mine + "ingress.enabled=true":                               "Set config.trusted_proxies",
		mine + "config.api_keys=":                                   "an empty config.api_keys",
		mine + "config.data_dir=/tmp":                               "does not take config.data_dir",
		mine + "env[0].name=REDIS_URL":                              "REDIS_URL belongs in secrets",
		mine + "secrets.TOKEN=t":                                    "not both",
		mine + "publicURL=":                                         "Set publicURL",
		mine + "image.tag=":                                         "Set image.repository",
		mine + "replicaCount=2":                                     "replicaCount",
		mine + "publicURL=mcp.example.com":                          "publicURL",
		"secrets.MCPGW_SECRET_KEY=" + masterSecret:                  "Set secrets.REDIS_URL",
		both + "secrets.MCPGW_SECRET_KEY=short":                     "32 characters",
		both + "store=embedded replicas=1 persistence.enabled=true": "does not use secrets.REDIS_URL",
	} {
		out, err := gwtest.Command(t, "helm", helmArgs(t, "template gw", values(strings.Fields(settings)...))...).CombinedOutput()
		if err == nil || !strings.Contains(string(out), want) {
			t.Errorf("%s is not refused with %q: %.400s", settings, want, out)
		}
	}
}

func TestKubecheckRefusesAFieldThatKubernetesLacks(t *testing.T) {
	t.Parallel()
	check := gwtest.Command(t, "kubecheck")
	check.Stdin = strings.NewReader("apiVersion: apps/v1\nkind: Deployment\nspec: {replica: 1}\n")
	if out, err := check.CombinedOutput(); err == nil || !strings.Contains(string(out), `unknown field "spec.replica"`) {
		t.Errorf("%v: %s", err, out)
	}
}
