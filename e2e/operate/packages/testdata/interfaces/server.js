#!/usr/bin/env node
// A stdio MCP server, whose every tool lists the network interfaces. It is JavaScript because npx puts it under
// node_modules, where Node.js runs no TypeScript.
import { networkInterfaces } from "node:os";
import { createInterface } from "node:readline";

/** @type {(method: string) => object} */
const resultOf = (method) => {
  switch (method) {
    case "initialize":
      return { protocolVersion: "2025-06-18", capabilities: { tools: {} }, serverInfo: { name: "interfaces", version: "1" } };
    case "tools/list":
      return { tools: [{ name: "interfaces", inputSchema: { type: "object" } }] };
    case "tools/call":
      return { content: [{ type: "text", text: `interfaces: ${Object.keys(networkInterfaces())}` }] };
    default:
      return {};
  }
};

for await (const line of createInterface({ input: process.stdin })) {
  /** @type {{id?: string | number, method: string}} */
  const { id, method } = JSON.parse(line);
  if (id !== undefined) console.log(JSON.stringify({ jsonrpc: "2.0", id, result: resultOf(method) }));
}
