# "crm" has tools for which opencode asks first
# "wiki" has the gateway read the file "/home/ana/.secrets/wiki"
# "old" is disabled
# The file has "agent"
servers:
  notes: {command: bun, args: [x, notes, .], cwd: /home/ana/shop, env: {KEY: "${NOTES_KEY}", TOKEN: "${NOTES_TOKEN}"}, timeout: 20s, tools: {deny: ["delete*"]}}
  wiki:
    url: https://wiki.example/mcp
    headers: {Authorization: "Bearer ${file:/home/ana/.secrets/wiki}", X-Team: "${file:/home/ana/shop/team}"}
    tools: {allow: ["read*"]}
  crm: {url: "https://crm.example/mcp", auth_type: oauth_auto, oauth_metadata: {client_id: "${CRM_ID}", client_secret: "${CRM_CLIENT_SECRET}", scope: read}}
