package refusal

// Reason says why a request was refused. It is a word in logs, a metric label and a row in docs/troubleshooting.md.
type Reason string

// The reasons.
const (
	MissingCredential     Reason = "missing_credential"
	MalformedCredential   Reason = "malformed_credential"
	UnknownKey            Reason = "unknown_key"
	BadPassword           Reason = "bad_password"
	BadClient             Reason = "bad_client"
	InvalidToken          Reason = "invalid_token"
	WrongIssuer           Reason = "wrong_issuer"
	WrongAudience         Reason = "wrong_audience"
	WrongResource         Reason = "wrong_resource"
	Expired               Reason = "expired"
	NotYetValid           Reason = "not_yet_valid"
	MissingClaims         Reason = "missing_claims"
	Revoked               Reason = "revoked"
	UnknownOrganisation   Reason = "unknown_organisation"
	NotAccepted           Reason = "not_accepted"
	TenantMismatch        Reason = "tenant_mismatch"
	BadHost               Reason = "bad_host"
	BadOrigin             Reason = "bad_origin"
	OrganisationNotServed Reason = "organisation_not_served"
	UserNotAllowed        Reason = "user_not_allowed"
	WrongWorkspace        Reason = "wrong_workspace"
	ServerNotGranted      Reason = "server_not_granted"
	ServerDisabled        Reason = "server_disabled"
	MissingScope          Reason = "missing_scope"
	MissingRole           Reason = "missing_role"
	ClaimMismatch         Reason = "claim_mismatch"
	KillSwitch            Reason = "kill_switch"
	NoUserToken           Reason = "no_user_token"
	NotConnected          Reason = "not_connected"
	ForbiddenTool         Reason = "forbidden_tool"
	ForbiddenPrompt       Reason = "forbidden_prompt"
	ForbiddenResource     Reason = "forbidden_resource"
	RuleDenied            Reason = "rule_denied"
	NotApproved           Reason = "not_approved"
	NotJSON               Reason = "not_json"
	BadEnvelope           Reason = "bad_envelope"
	HeaderMismatch        Reason = "header_mismatch"
	BadRequest            Reason = "bad_request"
	NotFound              Reason = "not_found"
	UnknownSession        Reason = "unknown_session"
	BadMethod             Reason = "bad_method"
	SlowBody              Reason = "slow_body"
	Conflict              Reason = "conflict"
	UsageLimit            Reason = "usage_limit"
	TooLarge              Reason = "too_large"
	BadContentType        Reason = "bad_content_type"
	RateLimit             Reason = "rate_limit"
	Replay                Reason = "replay"
	TooManyFailures       Reason = "too_many_failures"
	TooManyStreams        Reason = "too_many_streams"
	HeadersTooLarge       Reason = "headers_too_large"
	Internal              Reason = "internal"
	UpstreamUnreachable   Reason = "upstream_unreachable"
	UpstreamAuth          Reason = "upstream_auth"
	UpstreamProtocol      Reason = "upstream_protocol"
	StoreUnavailable      Reason = "store_unavailable"
	IdPUnavailable        Reason = "idp_unavailable"
	Busy                  Reason = "busy"
	UpstreamTimeout       Reason = "upstream_timeout"
)

// Kind is what all refusals with one reason have in common.
type Kind struct {
	Reason  Reason
	Status  int
	Code    string // the "error" field
	RPCCode int    // if not 0, the refusal is sent as a JSON-RPC error
	Remedy  string
}

// Kind looks the reason up.
func (r Reason) Kind() Kind {
	for _, kind := range kinds {
		if kind.Reason == r {
			return kind
		}
	}
	return Internal.Kind()
}

// Kinds lists every kind of refusal.
func Kinds() []Kind { return kinds[:len(kinds):len(kinds)] }

var kinds = []Kind{
	{MissingCredential, 401, "unauthorized", 0, "Send an API key or token as `Authorization: Bearer …`, or let the client sign in by OAuth."},
	{MalformedCredential, 401, "unauthorized", 0, "Send one header of the form `Authorization: Bearer CREDENTIAL`."},
	{UnknownKey, 401, "unauthorized", 0, "Check the key for a copying error, or make one with `mcpgw keys create`."},
	{BadPassword, 401, "unauthorized", 0, "Sign in with a local user's name and password, or with a user's API key in the password field."},
	{BadClient, 401, "unauthorized", 0, "Check the OAuth client's id and secret, or remove the server from the app and add it again so that it registers anew."},
	{InvalidToken, 401, "unauthorized", 0, "Compare the token's algorithm and `kid` with `jwt_validation` and the provider's keys."},
	{WrongIssuer, 401, "unauthorized", 0, "Copy the token's `iss` into `issuer` or `claimValues.iss` exactly, with any trailing slash."},
	{WrongAudience, 401, "unauthorized", 0, "Request the token for this audience, or add its `aud` to `claimValues.aud`."},
	{WrongResource, 401, "unauthorized", 0, "Sign in again with this URL; an access token is good for one resource."},
	{Expired, 401, "unauthorized", 0, "Get a new token or key. If it is new, compare the clocks and `maxTokenAge`."},
	{NotYetValid, 401, "unauthorized", 0, "Set the clocks right, or raise `clockTolerance`."},
	{MissingClaims, 401, "unauthorized", 0, "Have the provider add the claims to its tokens, or change `requiredClaims`."},
	{Revoked, 401, "unauthorized", 0, "The credential was revoked, or its key or user is gone or disabled. Get a new one."},
	{UnknownOrganisation, 401, "unauthorized", 0, "Put a declared organisation in the token's `portkey_oid`, and give it `jwt_validation`."},
	{NotAccepted, 401, "unauthorized", 0, "Use a kind of credential that the server's `accept` lists, or add this kind to it."},
	{TenantMismatch, 401, "tenant_mismatch", 0, "Send the caller's `tenant_id` in `X-Tenant-ID`."},
	{BadHost, 403, "forbidden", 0, "Set `public_url` to the address that clients use, or add the name to `allowed_hosts`."},
	{BadOrigin, 403, "forbidden", 0, "Add the page's origin to `allowed_origins`."},
	{OrganisationNotServed, 403, "forbidden", 0, "Add the organisation to `ORGANISATIONS_TO_SYNC`, and give it `jwt_validation`."},
	{UserNotAllowed, 403, "forbidden", 0, "Add the caller to the server's `access` or, if the organisation refuses the token, its `sub` to `allowed_users`."},
	{WrongWorkspace, 403, "forbidden", 0, "Add the workspace to the server's `workspaces`, or use a credential of a workspace that it lists."},
	{ServerNotGranted, 403, "forbidden", 0, "Add the server to the credential's `servers`."},
	{ServerDisabled, 403, "forbidden", 0, "Remove `disabled` from the server's settings."},
	{MissingScope, 403, "forbidden", 0, "Give the credential the scope `mcp.invoke`, or set the organisation's `default_scopes` for tokens with no scope claim."},
	{MissingRole, 403, "forbidden", 0, "Use a credential whose role has the permission."},
	{ClaimMismatch, 403, "forbidden", 0, "Give the user the claim at the provider, or change `claimValues`."},
	{KillSwitch, 403, "forbidden", 0, "See `mcpgw kill-switch list`, and lift it with `mcpgw kill-switch off`."},
	{NoUserToken, 403, "forbidden", 0, "This server acts for a person. Call it with a user's key, an IdP token or an OAuth sign-in, as the message says."},
	{NotConnected, 403, "forbidden", 0, "Have the user call the server's `connect` tool, or connect in the console."},
	{ForbiddenTool, 200, "", -32602, "Allow the tool in the `tools` policy of the server, key and config, or approve it with `mcpgw tools approve`."},
	{ForbiddenPrompt, 200, "", -32602, "Allow it in the server's `prompts`."},
	{ForbiddenResource, 200, "", -32002, "Allow it in the server's `resources`."},
	{RuleDenied, 200, "", -32602, "A tool call gets a tool error instead. See each rule's verdict with `mcpgw explain SERVER --tool TOOL --arguments JSON`."},
	{NotApproved, 200, "", -32602, "A tool call gets a tool error instead. Open the link in the result, or Approvals in the console, and then make the same call again."},
	{NotJSON, 400, "", -32700, "Send one JSON-RPC message as UTF-8."},
	{BadEnvelope, 400, "", -32600, "Send one message per request, with each field once and in its exact spelling."},
	{HeaderMismatch, 400, "", -32020, "Make the `Mcp-*` headers agree with the body."},
	{BadRequest, 400, "invalid_request", 0, "Correct the request as the message says."},
	{NotFound, 404, "not_found", 0, "Check the URL against those that the gateway lists when it starts."},
	{UnknownSession, 404, "not_found", 0, "Initialize a new session. A session id works only for the caller and server that got it."},
	{BadMethod, 405, "method_not_allowed", 0, "Use a method that the `Allow` header lists."},
	{SlowBody, 408, "request_timeout", 0, "Send the body sooner, or raise `limits.body_timeout`."},
	{Conflict, 409, "conflict", 0, "Follow the message: the name is taken, or the thing is managed in the config file."},
	{UsageLimit, 412, "usage_limit_exceeded", 0, "Wait for the reset, or raise the limit that the message names."},
	{TooLarge, 413, "request_too_large", 0, "Send less, or raise `limits.request_bytes`."},
	{BadContentType, 415, "unsupported_media_type", 0, "Send `Content-Type: application/json`, as uncompressed UTF-8."},
	{RateLimit, 429, "rate_limit_exceeded", 0, "Wait for `Retry-After`, or raise the limit that the message names."},
	{Replay, 429, "replay_detected", 0, "Space out calls that share a token, or turn `replay_protection` off."},
	{TooManyFailures, 429, "too_many_failures", 0, "Stop the client that sends bad credentials. Behind a proxy, set `trusted_proxies`."},
	{TooManyStreams, 429, "too_many_streams", 0, "Close unused streams, or raise `limits.streams_per_caller`."},
	{HeadersTooLarge, 431, "headers_too_large", 0, "Send less, or raise the limit that it names."},
	{Internal, 500, "internal_error", 0, "Find the request id in the log, and report the cause as a bug."},
	{UpstreamUnreachable, 502, "bad_gateway", 0, "Run `mcpgw doctor SERVER`, which tries DNS, TCP and TLS in turn."},
	{UpstreamAuth, 502, "bad_gateway", 0, "Run `mcpgw doctor SERVER`, and correct the server's credential or OAuth settings."},
	{UpstreamProtocol, 502, "bad_gateway", 0, "Check that `url` is the server's MCP endpoint, and see the cause in the log."},
	{StoreUnavailable, 503, "unavailable", 0, "Check Redis, or the disk under `data_dir`."},
	{IdPUnavailable, 503, "unavailable", 0, "Check that the gateway can reach `jwksUri`, `issuer` or `introspectEndpoint`; `mcpgw doctor` tries them."},
	{Busy, 503, "unavailable", 0, "The gateway is stopping, or is at a cap that the message names. Try again."},
	{UpstreamTimeout, 504, "gateway_timeout", 0, "Check the server, or raise its `timeout`."},
}
