package fleet

import (
	"fmt"
	"testing"

	"github.com/mcpgw/mcpgw/e2e/internal/gwtest"
)

func TestFleetRunsOnEachKindOfRedis(t *testing.T) {
	t.Parallel()
	for _, secure := range []bool{false, true} {
		for name, start := range map[string]func(*testing.T, gwtest.RedisOptions) (url, yaml string){
			"standalone": func(t *testing.T, o gwtest.RedisOptions) (string, string) { r := o.New(t); return r.URL + "/3", r.YAML },
			"sentinel":   func(t *testing.T, o gwtest.RedisOptions) (string, string) { s := o.Sentinel(t); return s.URL, s.YAML },
			"cluster": func(t *testing.T, o gwtest.RedisOptions) (string, string) {
				c := o.Cluster(t)
				if o.Password == "" {
					return c.Nodes[1].URL, "" // which does not say that it is a cluster
				}
				return c.URL, c.YAML
			},
		} {
			t.Run(fmt.Sprintf("%s, TLS and password %t", name, secure), func(t *testing.T) {
				t.Parallel()
				var options gwtest.RedisOptions
				if secure {
					options = gwtest.RedisOptions{Password: "redis0password", Certificate: gwtest.NewCertificate(t)}
				}
				url, yaml := start(t, options)
				up := gwtest.NewUpstream(t, nil)
				f := gwtest.StartFleet(t, url, yaml+fmt.Sprintf("servers: {up: {url: %q}}", up.URL))
				key := f.Post("/admin/v1/keys", f.AdminKey, `{"name":"ci","rate_limits":[{"unit":"rpd","value":3}]}`).Want(201).Field("key")
				for _, status := range []int{200, 200, 200, 429, 429, 429} {
					f.Call("up", key, "echo").Want(status)
				}
				f.Do("DELETE", "/admin/v1/keys/ci", f.AdminKey, "").Want(200)
				for _, g := range f.Replicas {
					gwtest.Eventually(t, "the revocation", func() bool { return g.Call("up", key, "echo").Status == 401 })
				}
				up.WantSeen(3)
				f.Post("/admin/v1/doctor", f.AdminKey, `{}`).Want(200, "it has no persistence")
			})
		}
	}
}
