// Calls a tool with the official client, which declares URL elicitation. It prints each link that it is to open, and then the result.
// Usage: approved-call.ts URL KEY REVISION CALL, where CALL is the JSON of {name, arguments}.
import { Client, StreamableHTTPClientTransport } from "@modelcontextprotocol/client";

const [url, key, revision, call] = process.argv.slice(2);
const client = new Client(
  { name: "test", version: "1" },
  { capabilities: { elicitation: { url: {} } }, versionNegotiation: { mode: revision >= "2026-07-28" ? "auto" : "legacy" } },
);
client.setRequestHandler("elicitation/create", async (request) => {
  console.log(`open ${"url" in request.params ? request.params.url : "no link"} now`);
  return { action: "accept" as const };
});
await client.connect(new StreamableHTTPClientTransport(new URL(url), { requestInit: { headers: { Authorization: `Bearer ${key}` } } }));
console.log(`in ${client.getNegotiatedProtocolVersion()} got ${JSON.stringify(await client.callTool(JSON.parse(call)))}`);
await client.close();
