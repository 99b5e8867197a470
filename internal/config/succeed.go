package config

// Succeeding returns c as it applies to a gateway that started with old, and the keys that keep their old values until a restart.
func (c *Config) Succeeding(old *Config) (next *Config, kept []string) {
	next = new(*c)
	keep := func(key string, value *string, was string) {
		if *value != was {
			*value, kept = was, append(kept, key)
		}
	}
	keep("listen", &next.Listen, old.Listen)
	keep("data_dir", &next.DataDir, old.DataDir)
	keep("redis_url", &next.RedisURL, old.RedisURL)
	if next.Redis = old.Redis; Fingerprint(c.RedisTLS) != Fingerprint(old.RedisTLS) {
		next.RedisTLS, kept = old.RedisTLS, append(kept, "redis_tls")
	}
	keep("metrics_listen", &next.MetricsListen, old.MetricsListen)
	if (c.TLS == nil) != (old.TLS == nil) {
		next.TLS, kept = old.TLS, append(kept, "tls")
	}
	return next.Bound(old.bound), kept
}
