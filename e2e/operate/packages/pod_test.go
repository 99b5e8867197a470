package packages

import (
	"encoding/base64"
	"fmt"
	"maps"
	"path/filepath"
	"strings"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

// pod is the image's gateway, started with the arguments, variables and files that a kubelet would give it.
// Only its ports and the paths of its volumes differ.
type pod struct {
	*gwtest.Process
	container
	ports map[string]*gwtest.Client // by name
}

// cluster is what a release finds outside itself.
type cluster struct {
	secrets map[string]gwtest.Env
	claims  string // has a folder for each
}

func (r *release) secret(c cluster, name string) gwtest.Env {
	if existing, ok := c.secrets[name]; ok {
		return existing
	}
	values := gwtest.Env{}
	for key, encoded := range r.get("Secret", name).Data {
		value, err := base64.StdEncoding.DecodeString(encoded)
		gwtest.Must(r.t, err)
		values[key] = string(value)
	}
	return values
}

func (r *release) environment(c cluster, spec container) (list []string) {
	env := gwtest.Env{}
	for _, from := range spec.EnvFrom {
		maps.Copy(env, r.secret(c, from.Secret.Name))
	}
	for _, variable := range spec.Env {
		value, found := variable.Value, true
		if from := variable.From.Secret; from.Name != "" {
			value, found = r.secret(c, from.Name)[from.Key]
		}
		if !found {
			r.t.Fatalf("the pod would not start, for lack of %s", variable.Name)
		}
		env[variable.Name] = value
	}
	for name, value := range env {
		list = append(list, name+"="+value)
	}
	return list
}

func (r *release) start(c cluster) *pod {
	t := r.t
	t.Helper()
	spec := r.get("Deployment", "gw-mcpgw").Spec.Template.Spec
	p := &pod{container: spec.Containers[0], ports: map[string]*gwtest.Client{}}
	var moves []string
	for _, port := range p.Ports {
		address := "127.0.0.1:" + gwtest.LastingPort(t)
		moves = append(moves, fmt.Sprintf("0.0.0.0:%d", port.Number), address)
		p.ports[port.Name] = &gwtest.Client{T: t, URL: "http://" + address}
	}
	folders := map[string]string{}
	for _, volume := range spec.Volumes {
		folders[volume.Name] = t.TempDir()
		if volume.Claim.Name != "" {
			folders[volume.Name] = filepath.Join(c.claims, volume.Claim.Name)
		}
	}
	for _, mount := range p.Mounts {
		moves = append(moves, " "+mount.Path, " "+folders[mount.Name])
	}
	move := strings.NewReplacer(moves...)
	config := r.get("ConfigMap", spec.Volumes[0].ConfigMap.Name)
	for name, text := range config.Data {
		// What is not moved would listen on the machine's own addresses, or write to its own folders.
		if text = move.Replace(text); strings.Contains(text, "0.0.0.0:") || !strings.Contains(text, "data_dir: "+folders["data"]) {
			t.Fatalf("the config names a port or a folder that the pod lacks:\n%s", text)
		}
		write(t, filepath.Join(folders[spec.Volumes[0].Name], name), text, 0o400)
	}
	cmd := gwtest.Command(t, filepath.Join(imageFiles(t), "mcpgw"), strings.Fields(move.Replace(strings.Join(p.Args, " ")))...)
	cmd.Dir, cmd.Env = "/", r.environment(c, p.container)
	p.Process = gwtest.Spawn(t, cmd)
	return p
}

// probe asks as a kubelet does, under the pod's address and not the public name.
func (p *pod) probe(of probe) *gwtest.Reply {
	return p.ports[of.Get.Port].Get(of.Get.Path, "", "Host", "10.0.0.7:8788")
}
