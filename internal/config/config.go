package config

import (
	"crypto/sha256"
	"crypto/tls"
	"encoding/hex"
	"net"
	"net/netip"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/mcpgw/mcpgw/internal/memory"
)

// Config is the whole file.
type Config struct {
	Listen           string        `json:"listen"`
	PublicURL        string        `json:"public_url"`
	DataDir          string        `json:"data_dir"`
	RedisURL         string        `json:"redis_url"`
	RedisTLS         *ServerTLS    `json:"redis_tls"`
	TLS              *ListenerTLS  `json:"tls"`
	MetricsListen    string        `json:"metrics_listen"`
	TrustedProxies   []Network     `json:"trusted_proxies"`
	TrustedHosts     []string      `json:"trusted_hosts"`
	AllowedHosts     []string      `json:"allowed_hosts"`
	AllowedOrigins   []string      `json:"allowed_origins"`
	Identity         Identity      `json:"identity"`
	TenantBinding    string        `json:"tenant_binding"`
	ReplayProtection bool          `json:"replay_protection"`
	OAuth            OAuth         `json:"oauth"`
	ExternalAuth     *ExternalAuth `json:"external_auth_config"`
	Limits           Limits        `json:"limits"`
	Audit            Audit         `json:"audit"`
	CallLog          CallLog       `json:"call_log"`
	Webhooks         []Webhook     `json:"webhooks"`

	Organisations map[string]*Organisation `json:"organisations"`
	Workspaces    map[string]*Workspace    `json:"workspaces"`
	Users         map[string]*User         `json:"users"`
	APIKeys       []*APIKey                `json:"api_keys"`
	Servers       map[string]*Server       `json:"servers"`

	Redis    *Redis    `json:"-"` // nil with the embedded store
	Env      Env       `json:"-"`
	Files    []string  `json:"-"` // every file that was read, the config file first
	Warnings []Problem `json:"-"`

	// Watched is how long the calls that rules ask about are remembered.
	Watched map[Watch]time.Duration `json:"-"`

	Loaded time.Time `json:"-"` // when the reading began

	publicURLDerived bool
	bound            net.Addr
}

func (c *Config) setDefaults() {
	c.Loaded = time.Now()
	c.Listen = "127.0.0.1:8788"
	c.DataDir = ".mcpgw"
	c.Identity.Issuer = "portkey-mcp-gateway"
	c.TenantBinding = "optional"
	c.OAuth = OAuth{
		AccessTokenTTL: Duration(15 * time.Minute), RefreshTokenTTL: Duration(720 * time.Hour), RefreshGrace: Duration(2 * time.Minute),
		DynamicRegistration: true, ClientMetadataDocuments: true, AdvertiseIss: true, MaxClients: 10_000,
	}
	c.Limits = Limits{
		RequestBytes: 16 << 20, MessageBytes: 64 << 20, HeaderBytes: 64 << 10, JSONDepth: 256, StreamsPerCaller: 10_000,
		HeaderCount: 200, InFlightBytes: Bytes(memory.Limit() / 16 * 3), UnauthenticatedBytes: Bytes(min(memory.Limit()/16, 48<<20+memory.Limit()/64)),
		OpenRequests: int(memory.Limit() / (128 << 10)),
		BodyTimeout:  Duration(30 * time.Second), ShutdownTimeout: Duration(25 * time.Second),
		ListTimeout: Duration(5 * time.Second), ListMaxAge: Duration(10 * time.Second), PageSize: 1000, CachedCallers: 10_000,
	}
	c.Audit = Audit{Retention: Duration(90 * 24 * time.Hour), MaxEvents: 100_000}
	c.CallLog.setDefaults()
	c.Watched = map[Watch]time.Duration{}
}

// ListenerTLS is the certificate that the gateway serves.
type ListenerTLS struct {
	CertFile string `json:"cert_file"`
	KeyFile  string `json:"key_file"`

	Certificate tls.Certificate `json:"-"`
}

// Identity describes the JWTs that tell upstreams who is calling.
type Identity struct {
	Issuer string `json:"issuer"`
}

// Limits bound what one request or caller may use.
type Limits struct {
	RequestBytes     Bytes    `json:"request_bytes"`
	MessageBytes     Bytes    `json:"message_bytes"` // an upstream message that must be read whole
	HeaderBytes      Bytes    `json:"header_bytes"`
	HeaderCount      int      `json:"header_count"`
	JSONDepth        int      `json:"json_depth"`
	StreamsPerCaller int      `json:"streams_per_caller"`
	CachedCallers    int      `json:"cached_callers"`   // validated credentials, and signed identity JWTs
	BodyTimeout      Duration `json:"body_timeout"`     // to send a request body
	ShutdownTimeout  Duration `json:"shutdown_timeout"` // for calls in flight to finish
	PageSize         int      `json:"page_size"`        // of a list on /mcp
	ListTimeout      Duration `json:"list_timeout"`     // for one server's share of a list on /mcp
	ListMaxAge       Duration `json:"list_max_age"`     // after which a list on /mcp has the server asked again

	// These bound all callers together, and their defaults follow the memory that the process has.
	InFlightBytes        Bytes `json:"in_flight_bytes"`
	UnauthenticatedBytes Bytes `json:"unauthenticated_bytes"`
	OpenRequests         int   `json:"open_requests"`
}

// Audit bounds the audit trail.
type Audit struct {
	Retention Duration `json:"retention"`
	MaxEvents int      `json:"max_events"`
}

// Bound returns the config of a gateway that listens on addr: a public_url that came from listen follows it.
// This is how port 0 gets a usable URL.
func (c *Config) Bound(addr net.Addr) *Config {
	bound := *c
	bound.bound = addr
	if _, port, err := net.SplitHostPort(addr.String()); err == nil && c.publicURLDerived {
		host, _, _ := net.SplitHostPort(c.Listen)
		bound.PublicURL = derivePublicURL(host, port, c.TLS != nil)
	}
	return &bound
}

func derivePublicURL(host, port string, secure bool) string {
	if ip, err := netip.ParseAddr(host); host == "" || err == nil && ip.IsUnspecified() {
		host = "localhost"
	}
	scheme, usual := "http://", "80"
	if secure {
		scheme, usual = "https://", "443"
	}
	address := net.JoinHostPort(host, port)
	if port == usual {
		address = address[:len(address)-len(port)-1]
	}
	return scheme + address
}

// Fingerprint identifies a block of settings, so that state built from it can outlive a reload that leaves it alone.
func Fingerprint[T any](settings T) string {
	data, err := json.Marshal(settings, json.Deterministic(true))
	if err != nil {
		panic("config: a block of settings cannot be encoded: " + err.Error())
	}
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:16])
}
