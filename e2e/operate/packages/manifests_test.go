package packages

import (
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// manifest has the fields that the tests read, of every kind that the chart renders.
type manifest struct {
	Kind     string
	Metadata metadata
	Data     map[string]string
	Spec     struct {
		Selector yaml.Node
		Strategy struct{ Type string }
		Template struct {
			Metadata metadata
			Spec     podSpec
		}
		Ports []struct {
			Name       string
			TargetPort string `yaml:"targetPort"`
		}
		Endpoints []struct{ Port, Path string }
		Rules     []struct{ Host string }
	}
}

type metadata struct {
	Name                string
	Labels, Annotations map[string]string
}

type reference struct{ Name, Key string }

type podSpec struct {
	Containers []container
	Volumes    []struct {
		Name      string
		ConfigMap reference `yaml:"configMap"`
		Claim     struct {
			Name string `yaml:"claimName"`
		} `yaml:"persistentVolumeClaim"`
	}
}

type container struct {
	Args    []string
	EnvFrom []struct {
		Secret reference `yaml:"secretRef"`
	} `yaml:"envFrom"`
	Env []struct {
		Name, Value string
		From        struct {
			Secret reference `yaml:"secretKeyRef"`
		} `yaml:"valueFrom"`
	}
	Ports []struct {
		Name   string
		Number int `yaml:"containerPort"`
	}
	Mounts []struct {
		Name string
		Path string `yaml:"mountPath"`
	} `yaml:"volumeMounts"`
	Startup   probe `yaml:"startupProbe"`
	Liveness  probe `yaml:"livenessProbe"`
	Readiness probe `yaml:"readinessProbe"`
}

type probe struct {
	Get struct{ Path, Port string } `yaml:"httpGet"`
}

// release is what the chart renders.
type release struct {
	t         *testing.T
	manifests []manifest
}

func helmArgs(t *testing.T, command string, values []string) []string {
	return slices.Concat(strings.Fields(command), []string{source(t, "deploy/helm/mcpgw"), "--kube-version", "1.30.0"}, values)
}

// render lints and renders the chart, and checks the result against Kubernetes' types.
func render(t *testing.T, values ...string) *release {
	t.Helper()
	run(t, "", nil, "helm", helmArgs(t, "lint --strict", values)...)
	helm, problems := gwtest.Command(t, "helm", helmArgs(t, "template gw", values)...), &gwtest.Buffer{}
	helm.Stderr = problems
	text, err := helm.Output()
	if err != nil {
		t.Fatalf("%v: %s", err, problems)
	}
	check := gwtest.Command(t, "kubecheck")
	check.Stdin = strings.NewReader(string(text))
	contains(t, output(t, check), "Deployment")

	r := &release{t: t}
	for decoder := yaml.NewDecoder(strings.NewReader(string(text))); ; {
		var m manifest
		err := decoder.Decode(&m)
		if errors.Is(err, io.EOF) {
			return r
		}
		gwtest.Must(t, err)
		r.manifests = append(r.manifests, m)
	}
}

func (r *release) get(kind, name string) manifest {
	r.t.Helper()
	i := slices.IndexFunc(r.manifests, func(m manifest) bool { return m.Kind == kind && m.Metadata.Name == name })
	if i < 0 {
		r.t.Fatalf("there is no %s %q", kind, name)
	}
	return r.manifests[i]
}

func (r *release) wantKinds(want string) {
	r.t.Helper()
	var kinds []string
	for _, m := range r.manifests {
		kinds = append(kinds, m.Kind)
	}
	if slices.Sort(kinds); strings.Join(kinds, " ") != want {
		r.t.Errorf("the chart renders %s, and not %s", kinds, want)
	}
}

// selects reports whether the manifest's selector matches these labels.
func (m manifest) selects(t *testing.T, labels map[string]string) bool {
	var selector struct {
		Labels map[string]string `yaml:"matchLabels"`
	}
	if m.Kind == "Service" {
		gwtest.Must(t, m.Spec.Selector.Decode(&selector.Labels))
	} else {
		gwtest.Must(t, m.Spec.Selector.Decode(&selector))
	}
	for name, value := range selector.Labels {
		if labels[name] != value {
			return false
		}
	}
	return len(selector.Labels) > 0
}
