package config

import (
	"cmp"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/url"
	"slices"
	"strconv"
	"strings"
)

// Redis is redis_url, taken apart.
type Redis struct {
	Addresses          []string
	DB                 int
	Username, Password string
	TLS                *tls.Config // nil without TLS
	Cluster            bool
	Prefix             string

	// For Sentinel, whose own credentials are separate.
	MasterName                         string
	SentinelUsername, SentinelPassword string
}

func (l *loader) checkRedis() {
	c := l.cfg
	l.checkServerTLS("redis_tls", c.RedisTLS)
	if c.RedisURL == "" {
		l.onlyWith("", "redis_url", "redis_tls")
		return
	}
	var err error
	switch c.Redis, err = parseRedisURL(c.RedisURL); {
	case err != nil:
		l.errorf("redis_url", "redis_url (or REDIS_URL) %v", err)
	case c.RedisTLS != nil && c.Redis.TLS == nil:
		l.errorf("redis_tls", "redis_tls works only with a redis_url that starts with rediss")
	case c.RedisTLS != nil:
		c.Redis.TLS = c.RedisTLS.Client
	}
}

// parseRedisURL reads SCHEME://[USER:PASSWORD@]HOST[,HOST…][/MASTER][/DB][?OPTIONS]. Its errors never quote the password.
func parseRedisURL(raw string) (*Redis, error) {
	scheme, rest, _ := strings.Cut(raw, "://")
	scheme, mode, _ := strings.Cut(scheme, "+")
	if scheme != "redis" && scheme != "rediss" || !slices.Contains([]string{"", "sentinel", "cluster"}, mode) {
		return nil, errors.New("must start with redis://, redis+sentinel:// or redis+cluster://, with rediss in place of redis for TLS")
	}
	// url.Parse knows only one host, so the list is taken out first.
	end := strings.IndexAny(rest+"/", "/?")
	start := strings.LastIndexByte(rest[:end], '@') + 1
	u, err := url.Parse("redis://" + rest[:start] + "host" + rest[end:])
	if err != nil || strings.Contains(u.Path, "@") || u.Fragment != "" {
		return nil, errors.New("is not a URL; write special characters in a password as %XX")
	}
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return nil, errors.New("has options that cannot be read; join them with &, and write special characters as %XX")
	}
	r := &Redis{
		Username: u.User.Username(), Cluster: mode == "cluster", Prefix: cmp.Or(query.Get("prefix"), "mcpgw"), MasterName: query.Get("master_name"),
		SentinelUsername: query.Get("sentinel_username"), SentinelPassword: query.Get("sentinel_password"),
	}
	if r.Password, _ = u.User.Password(); scheme == "rediss" {
		r.TLS = &tls.Config{MinVersion: tls.VersionTLS12}
	}
	for name := range query {
		if options := []string{"prefix", "master_name", "sentinel_username", "sentinel_password", "addr"}; !slices.Contains(options, name) {
			return nil, fmt.Errorf("has an option that is not one of %s", strings.Join(options, ", "))
		}
	}
	path := strings.FieldsFunc(u.Path, func(c rune) bool { return c == '/' })
	if mode == "sentinel" && r.MasterName == "" && len(path) > 0 {
		r.MasterName, path = path[0], path[1:]
	}
	if len(path) > 0 {
		if r.DB, err = strconv.Atoi(path[0]); err != nil || r.DB < 0 || len(path) > 1 {
			return nil, errors.New("must end in a database number, if it has a path")
		}
	}
	if err := r.setAddresses(append(strings.Split(rest[start:end], ","), query["addr"]...)); err != nil {
		return nil, err
	}
	r.Cluster = r.Cluster || r.MasterName == "" && len(r.Addresses) > 1
	switch {
	case mode == "sentinel" && r.MasterName == "":
		return nil, errors.New("needs the primary's name, as in redis+sentinel://host:26379/mymaster")
	case r.Cluster && (r.DB != 0 || r.MasterName != ""):
		return nil, errors.New("names a cluster, which has no database number and no master_name")
	case strings.ContainsAny(r.Prefix, "{}"):
		return nil, errors.New("has braces in its prefix")
	}
	return r, nil
}

func (r *Redis) setAddresses(hosts []string) error {
	for _, address := range hosts {
		host, port, err := net.SplitHostPort(address)
		if err != nil {
			if host, port = strings.Trim(address, "[]"), "6379"; r.MasterName != "" {
				port = "26379"
			}
		}
		if _, err := strconv.ParseUint(port, 10, 16); err != nil || host == "" {
			return errors.New("needs a host, with a port that is a number; write special characters in a password as %XX")
		}
		r.Addresses = append(r.Addresses, net.JoinHostPort(host, port))
	}
	return nil
}

// Embedded is the StoreName of the store in data_dir.
const Embedded = "the embedded store"

// StoreName tells the store that the config names from others. It holds no password.
func (c *Config) StoreName() string {
	if r := c.Redis; r != nil {
		return fmt.Sprintf("Redis at %s (database %d, prefix %s)", strings.TrimSuffix(strings.Join(r.Addresses, ",")+"/"+r.MasterName, "/"), r.DB, r.Prefix)
	}
	return Embedded
}
