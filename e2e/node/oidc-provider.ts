// A real OpenID provider on loopback. Its settings are one JSON argument; e2e/internal/gwtest/oidc.go starts it and documents them.
import { generateKeyPairSync, randomUUID } from "node:crypto";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { json, text } from "node:stream/consumers";
import Provider, { interactionPolicy } from "oidc-provider";

type Claims = Record<string, unknown>;
type Format = "jwt" | "opaque";
type Account = { password?: string; claims?: Claims; disabled?: boolean };
type Client = { client_id: string; client_secret?: string; redirect_uris?: string[] } & Claims;
type Resource = { format?: Format; audience?: string };
type Settings = {
  clients?: Client[];
  accounts?: Record<string, Account>;
  scopes?: string[];
  claims?: string[];
  format?: Format;
  resources?: Record<string, Resource>;
  registration?: boolean;
  skip_consent?: boolean;
  no_refresh_tokens?: boolean;
  rotate_refresh_tokens?: boolean;
  dpop_nonce?: boolean;
  ttl?: Record<string, number>;
};
type Context = {
  oidc: { account?: object; session: { accountId?: string }; params: Record<string, string> };
  type: string;
  body: string;
};

const settings: Settings = JSON.parse(process.argv[2] ?? "{}");
const accounts = new Map(Object.entries(settings.accounts ?? {}));
const scopes = ["mcp", "mcp.invoke", "mcp:read", "mcp:write", ...(settings.scopes ?? [])];
const claimNames = ["name", "groups", ...(settings.claims ?? []), ...[...accounts.values()].flatMap((a) => Object.keys(a.claims ?? {}))];
const counts: Record<string, number> = {};

const server = createServer();
await new Promise<void>((resolve) => server.listen(0, "127.0.0.1", resolve));
const { port } = server.address() as AddressInfo;
const issuer = `http://127.0.0.1:${port}`;

function enabled(id: string): Account | undefined {
  const account = accounts.get(id);
  return account?.disabled ? undefined : account;
}

function withDefaults(client: Client): Client {
  const browser = Boolean(client.redirect_uris?.length);
  const confidential = Boolean(client.client_secret ?? client.jwks);
  return {
    redirect_uris: [],
    response_types: browser ? ["code"] : [],
    grant_types: [...(browser ? ["authorization_code", "refresh_token"] : []), ...(confidential ? ["client_credentials"] : [])],
    token_endpoint_auth_method: client.jwks ? "private_key_jwt" : confidential ? "client_secret_basic" : "none",
    ...client,
  };
}

function page(title: string, body: string): string {
  return `<!doctype html><html lang="en"><meta charset="utf-8"><link rel="icon" href="data:,"><title>${title}</title><h1>${title}</h1>${body}</html>`;
}

const escapeHTML = (value: string): string => value.replace(/[&<>"]/g, (c) => `&#${c.charCodeAt(0)};`);

// A browser that is still signed in to an account that has been disabled since must sign in again.
const policy = interactionPolicy.base();
policy.get("login").checks.add(
  new interactionPolicy.Check("disabled", "the account is disabled", (ctx: Context) => Boolean(ctx.oidc.session.accountId) && !ctx.oidc.account),
);

const key = generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({ format: "jwk" });
const provider = new Provider(issuer, {
  jwks: { keys: [{ ...key, kid: randomUUID(), use: "sig" }] },
  clients: (settings.clients ?? []).map(withDefaults),
  scopes: ["openid", "offline_access", ...scopes],
  claims: { openid: ["sub", ...claimNames], email: ["email", "email_verified"], profile: ["name"], groups: ["groups"] },
  conformIdTokenClaims: false,
  // Cookies are not kept apart by port, so two providers in one browser need different names.
  cookies: { keys: [randomUUID()], names: { session: `session_${port}`, interaction: `interaction_${port}`, resume: `resume_${port}` } },
  interactions: { policy },
  ttl: {
    AccessToken: 3600, ClientCredentials: 3600, IdToken: 3600, RefreshToken: 86400, Grant: 86400, Session: 86400, Interaction: 600,
    ...settings.ttl,
  },
  findAccount: (_ctx: Context, id: string) => enabled(id) && { accountId: id, claims: () => ({ ...enabled(id)?.claims, sub: id }) },
  extraTokenClaims: (_ctx: Context, token: { accountId?: string }) => enabled(token.accountId ?? "")?.claims,
  issueRefreshToken: (_ctx: Context, client: { grantTypeAllowed(type: string): boolean }) =>
    !settings.no_refresh_tokens && client.grantTypeAllowed("refresh_token"),
  rotateRefreshToken: Boolean(settings.rotate_refresh_tokens),
  expiresWithSession: () => false,
  clientBasedCORS: () => true,
  renderError: (ctx: Context, out: Claims) => {
    ctx.type = "html";
    ctx.body = page("Error", `<pre>${escapeHTML(JSON.stringify(out))}</pre>`);
  },
  features: {
    devInteractions: { enabled: false },
    rpInitiatedLogout: { enabled: false },
    clientCredentials: { enabled: true },
    revocation: { enabled: true },
    registration: { enabled: Boolean(settings.registration) },
    dPoP: settings.dpop_nonce ? { nonceSecret: Buffer.from(randomUUID()).subarray(0, 32), requireNonce: () => true } : {},
    introspection: {
      enabled: true,
      allowedPolicy: (_ctx: Context, _client: object, token: { accountId?: string }) => !token.accountId || Boolean(enabled(token.accountId)),
    },
    resourceIndicators: {
      enabled: true,
      useGrantedResource: () => true,
      getResourceServerInfo: (_ctx: Context, indicator: string) => {
        const resource = settings.resources?.[indicator];
        return { scope: scopes.join(" "), audience: resource?.audience ?? indicator, accessTokenFormat: resource?.format ?? settings.format ?? "jwt" };
      },
    },
  },
});

function count(name: string): void {
  counts[name] = (counts[name] ?? 0) + 1;
}
provider.on("grant.success", (ctx: Context) => count(ctx.oidc.params.grant_type));
for (const event of ["grant.error", "grant.revoked", "registration_create.success"]) provider.on(event, () => count(event));
provider.on("grant.error", (_ctx: Context, error: Claims) => console.log("grant.error", error.error, error.error_detail ?? error.error_description));
provider.on("server_error", (_ctx: Context, error: Error) => console.log(error));

const signInForm = `<form method="post"><label>User <input name="username"></label>
<label>Password <input name="password" type="password"></label><button>Sign in</button></form>`;
const consentForm = `<form method="post"><button name="decision" value="allow">Allow</button>
<button name="decision" value="deny">Deny</button></form>`;

async function interact(req: IncomingMessage, res: ServerResponse): Promise<void> {
  const { prompt, params, session, grantId } = await provider.interactionDetails(req, res);
  const form = req.method === "POST" ? new URLSearchParams(await text(req)) : undefined;
  const show = (status: number, html: string): void => void res.writeHead(status, { "content-type": "text/html; charset=utf-8" }).end(html);
  if (prompt.name === "login") {
    const id = form?.get("username") ?? "";
    const account = enabled(id);
    if (!form) return show(200, page("Provider sign-in", signInForm));
    if (!account || (account.password && account.password !== form.get("password"))) {
      return show(401, page("Provider sign-in", `<p>Wrong user or password.</p>${signInForm}`));
    }
    return provider.interactionFinished(req, res, { login: { accountId: id } });
  }
  if (!form && !settings.skip_consent) return show(200, page("Provider consent", consentForm));
  if (form && form.get("decision") !== "allow") return provider.interactionFinished(req, res, { error: "access_denied" });
  const grant = (grantId && (await provider.Grant.find(grantId))) || new provider.Grant({ accountId: session.accountId, clientId: params.client_id });
  grant.addOIDCScope((prompt.details.missingOIDCScope ?? []).join(" "));
  grant.addOIDCClaims(prompt.details.missingOIDCClaims ?? []);
  for (const [resource, missing] of Object.entries<string[]>(prompt.details.missingResourceScopes ?? {})) {
    grant.addResourceScope(resource, missing.join(" "));
  }
  return provider.interactionFinished(req, res, { consent: { grantId: await grant.save() } }, { mergeWithLastSubmission: true });
}

async function control(action: string, req: IncomingMessage, res: ServerResponse): Promise<void> {
  if (action === "account") {
    const { id, account } = (await json(req)) as { id: string; account: Account };
    accounts.set(id, account);
  } else if (action === "client") {
    const client = withDefaults((await json(req)) as Client);
    await provider.Client.adapter.upsert(client.client_id, client);
  } else if (action === "forget-client") {
    await provider.Client.adapter.destroy(await json(req));
  }
  res.end(JSON.stringify(counts));
}

const callback = provider.callback();
server.on("request", (req: IncomingMessage, res: ServerResponse) => {
  const { pathname } = new URL(req.url ?? "/", issuer);
  const [, first, second] = pathname.split("/");
  count(pathname);
  const done: Promise<void> = first === "interaction" ? interact(req, res) : first === "control" ? control(second, req, res) : callback(req, res);
  done.catch((error: Error) => res.writeHead(500).end(String(error)));
});
console.log(`issuer ${issuer} is ready`);
