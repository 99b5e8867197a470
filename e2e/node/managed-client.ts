// The official client under enterprise-managed authorization. Its arguments are a server's URL and the provider's token endpoint.
import { Client, CrossAppAccessProvider, requestJwtAuthorizationGrant, StreamableHTTPClientTransport } from "@modelcontextprotocol/client";

const [url, tokenEndpoint]: string[] = process.argv.slice(2);
const authProvider = new CrossAppAccessProvider({
  clientId: "app",
  clientSecret: "app-secret",
  expectedIssuer: new URL(url).origin,
  assertion: async ({ authorizationServerUrl: audience, resourceUrl: resource, scope }): Promise<string> =>
    (await requestJwtAuthorizationGrant({ tokenEndpoint, audience, resource, scope, idToken: "an ID token", clientId: "at-the-provider" })).jwtAuthGrant,
});
const client = new Client({ name: "test", version: "1" });
await client.connect(new StreamableHTTPClientTransport(new URL(url), { authProvider }));
console.log(JSON.stringify(await client.callTool({ name: "echo", arguments: {} })));
await client.close();
