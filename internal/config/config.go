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
	Listen           string        `json:"listen"`                  // where the gateway listens; a port alone is on loopback
	PublicURL        string        `json:"public_url" config:"url"` // the origin at which clients reach the gateway
	DataDir          string        `json:"data_dir"`                // the folder of the embedded store and generated secrets
	RedisURL         string        `json:"redis_url" config:"url"`  // the Redis that holds the state of a fleet
	RedisTLS         *ServerTLS    `json:"redis_tls"`               // what to trust, and present, on connections to Redis
	TLS              *ListenerTLS  `json:"tls"`                     // the certificate with which to serve HTTPS
	MetricsListen    string        `json:"metrics_listen"`          // an address at which /metrics needs no credential
	TrustedProxies   []Network     `json:"trusted_proxies"`         // the addresses or ranges that may set X-Forwarded-For
	TrustedHosts     []string      `json:"trusted_hosts"`           // hosts on private networks to which discovery may lead
	AllowedHosts     []string      `json:"allowed_hosts"`           // values of Host beyond public_url's and loopback, or *
	AllowedOrigins   []string      `json:"allowed_origins"`         // web pages that may call the gateway, or *
	Identity         Identity      `json:"identity"`                // the JWTs that tell servers who is calling
	TenantBinding    string        `json:"tenant_binding"`          // whether callers must send X-Tenant-ID
	ReplayProtection bool          `json:"replay_protection"`       // refuse a second call with one jti in a millisecond
	OAuth            OAuth         `json:"oauth"`                   // the gateway's own authorization server
	ExternalAuth     *ExternalAuth `json:"external_auth_config"`    // single sign-on at the company's identity provider
	Limits           Limits        `json:"limits"`                  // bounds on what requests and callers may use
	Audit            Audit         `json:"audit"`                   // how much of the audit trail is kept
	CallLog          CallLog       `json:"call_log"`                // how much of the call log is kept, or false for none
	Webhooks         []Webhook     `json:"webhooks"`                // where audit events are sent

	Organisations map[string]*Organisation `json:"organisations"` // tenants by name, each with its own identity provider
	Workspaces    map[string]*Workspace    `json:"workspaces"`    // groups of callers that share servers and limits
	Users         map[string]*User         `json:"users"`         // local accounts, by name
	APIKeys       []*APIKey                `json:"api_keys"`      // keys that callers present, and their rights
	Servers       map[string]*Server       `json:"servers"`       // the MCP servers, each served at /NAME/mcp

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
		HeaderCount: 200, BodyTimeout: Duration(30 * time.Second), ShutdownTimeout: Duration(25 * time.Second),
		ListTimeout: Duration(5 * time.Second), ListMaxAge: Duration(10 * time.Second), PageSize: 1000,
	}
	c.Audit = Audit{Retention: Duration(90 * 24 * time.Hour), MaxEvents: 100_000}
	c.CallLog.setDefaults()
	c.Watched = map[Watch]time.Duration{}
}

// ignoredKeys accepts the key by which a JSON file names its schema.
func (*Config) ignoredKeys() map[string]string { return map[string]string{"$schema": ""} }

// ListenerTLS is the certificate that the gateway serves.
type ListenerTLS struct {
	CertFile string `json:"cert_file"` // a PEM file with the certificate and its chain
	KeyFile  string `json:"key_file"`  // a PEM file with its private key

	Certificate tls.Certificate `json:"-"`
}

// Identity describes the JWTs that tell upstreams who is calling.
type Identity struct {
	Issuer string `json:"issuer"` // the iss of identity JWTs
}

// Limits bound what one request or caller may use.
type Limits struct {
	RequestBytes     Bytes    `json:"request_bytes"`      // the largest body of a request
	MessageBytes     Bytes    `json:"message_bytes"`      // the largest upstream message that must be read whole
	HeaderBytes      Bytes    `json:"header_bytes"`       // the most that a request's headers may hold
	HeaderCount      int      `json:"header_count"`       // the most header lines in a request
	JSONDepth        int      `json:"json_depth"`         // the deepest nesting of a request's JSON
	StreamsPerCaller int      `json:"streams_per_caller"` // the most open requests of one caller at one replica
	CachedCallers    int      `json:"cached_callers"`     // how many validated credentials, identity JWTs and tokens for servers are kept; absent: by the memory
	BodyTimeout      Duration `json:"body_timeout"`       // the time to send a request's body
	ShutdownTimeout  Duration `json:"shutdown_timeout"`   // the time for calls in flight to finish at shutdown
	PageSize         int      `json:"page_size"`          // the items in one page of a list on /mcp
	ListTimeout      Duration `json:"list_timeout"`       // the wait for one server's share of a list on /mcp
	ListMaxAge       Duration `json:"list_max_age"`       // the age at which a list on /mcp has the server asked again

	// These bound all callers together, and their defaults follow the memory that the process has.
	InFlightBytes        Bytes `json:"in_flight_bytes"`       // the memory for all callers' large messages
	UnauthenticatedBytes Bytes `json:"unauthenticated_bytes"` // the memory for idle and unauthenticated connections
	OpenRequests         int   `json:"open_requests"`         // the most open requests of all callers at one replica
}

// fitMemory sets the defaults that depend on the machine. They are apart from setDefaults, which the schema shows.
func (m *Limits) fitMemory() {
	m.InFlightBytes = Bytes(memory.Limit() / 16 * 3)
	m.UnauthenticatedBytes = Bytes(min(memory.Limit()/16, 48<<20+memory.Limit()/64))
	m.CachedCallers = memory.Slots()
	m.OpenRequests = int(memory.Limit() / (128 << 10))
}

// Audit bounds the audit trail.
type Audit struct {
	Retention Duration `json:"retention"`  // how long a new event is kept
	MaxEvents int      `json:"max_events"` // the most events that are kept; refusals are counted apart
}

// StoreFile is the name of the embedded store in data_dir.
const StoreFile = "mcpgw.db"

// Bound returns the config of a gateway that listens on addr: a public_url that came from listen follows it.
// This is how port 0 gets a usable URL. With a nil addr, the port is the one in listen.
func (c *Config) Bound(addr net.Addr) *Config {
	bound := *c
	host, port, err := net.SplitHostPort(c.Listen)
	if bound.bound = addr; addr != nil {
		_, port, err = net.SplitHostPort(addr.String())
	}
	if err == nil && c.publicURLDerived {
		bound.PublicURL = derivePublicURL(host, port, c.TLS != nil)
	}
	return &bound
}

func derivePublicURL(host, port string, secure bool) string {
	if ip, err := netip.ParseAddr(host); host == "" || err == nil && ip.IsUnspecified() {
		host = "localhost"
	}
	scheme := "http://"
	if secure {
		scheme = "https://"
	}
	return canonicalOrigin(scheme + net.JoinHostPort(host, port))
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
