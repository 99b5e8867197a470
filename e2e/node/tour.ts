// Runs one script of requests with the official client, and prints all that the client sees as JSON, with names as the server has them.
// Usage: tour.ts URL KEY REVISION PREFIX STEPS, where STEPS is a JSON array of Step.
import { Client, StreamableHTTPClientTransport } from "@modelcontextprotocol/client";

type Json = Record<string, any>;
// In params, "$task" is the id of the last task, and "$link" the URI of the last link.
// until names a notification to wait for, decline has the client refuse questions, and cancel has it give up at the first progress.
type Step = { method: string; params?: Json; until?: string; decline?: boolean; cancel?: boolean };

const [url, key, revision, prefix, steps] = process.argv.slice(2);
const client = new Client(
  { name: "test", version: "1" },
  { capabilities: { sampling: {}, elicitation: {}, roots: { listChanged: true } }, versionNegotiation: { mode: revision >= "2026-07-28" ? "auto" : "legacy" } },
);
let step: Step = { method: "" };
let asked: Json[] = [];
const heard = new Set<string>();

function answering<T>(answer: T): (request: Json) => Promise<T> {
  return async (request) => {
    if (request.method !== "roots/list") asked.push({ method: request.method, ...request.params, _meta: undefined });
    if (step.decline) throw new Error("The user declined");
    return answer;
  };
}
client.setRequestHandler("sampling/createMessage", answering({ model: "test", role: "assistant" as const, content: { type: "text" as const, text: "sampled" } }));
client.setRequestHandler("elicitation/create", answering({ action: "accept" as const, content: { name: "Ana", username: "ana" } }));
client.setRequestHandler("roots/list", answering({ roots: [{ uri: "file:///project", name: "project" }] }));
client.fallbackNotificationHandler = async (notification) => void heard.add(notification.method);
const transport = new StreamableHTTPClientTransport(new URL(url), { requestInit: { headers: { Authorization: `Bearer ${key}` } } });
await client.connect(transport);

const anything = { "~standard": { version: 1 as const, vendor: "test", validate: (value: unknown) => ({ value: value as Json }) } };
const last: Record<string, string> = {};

function named(params: Json): Json {
  const filled: Json = JSON.parse(JSON.stringify(params), (_, value) => last[value] ?? value);
  for (const part of [filled, filled.ref]) if (part?.name) part.name = prefix + part.name;
  return filled;
}

async function run(): Promise<Json> {
  const stop = new AbortController();
  const progress: Json[] = [];
  const onprogress = (p: Json): void => (step.cancel ? stop.abort() : void progress.push(p));
  try {
    const result = await client.request({ method: step.method, params: named(step.params ?? {}) }, anything, { onprogress, signal: stop.signal });
    last.$task = result.task?.taskId ?? last.$task;
    last.$link = result.content?.findLast((block: Json) => block.type === "resource_link")?.uri ?? last.$link;
    for (const [field, items] of Object.entries(result)) {
      if (step.method.endsWith("/list") && Array.isArray(items)) {
        const own = items.filter((item) => field !== "tools" || item.name.startsWith(prefix));
        result[field] = own.sort((a, b) => (a.name + a.uri < b.name + b.uri ? -1 : 1));
      }
    }
    return { result, progressed: progress.length > 0 };
  } catch (error) {
    return stop.signal.aborted ? { cancelled: true } : { code: (error as Json).code, message: (error as Error).message };
  }
}

const seen: Json[] = [];
for (step of JSON.parse(steps) as Step[]) {
  asked = [];
  heard.delete(step.until ?? "");
  const outcome = await run();
  for (let i = 0; step.until && !heard.has(step.until) && i < 600; i++) await new Promise((resolve) => setTimeout(resolve, 50));
  seen.push({ ...outcome, asked, heard: step.until && heard.has(step.until) });
}
const report = JSON.stringify({ revision: client.getNegotiatedProtocolVersion(), instructions: client.getInstructions(), seen });
process.stdout.write(prefix ? report.replaceAll(prefix, "") : report);
await transport.terminateSession();
await client.close();
