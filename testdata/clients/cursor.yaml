# "local" has a path that starts in the client's project, which the file's place does not tell
servers:
  local: {command: python, args: [server.py], env: {API_KEY: "${SHOP_KEY}"}}
  crm: {url: "https://crm.example/mcp", auth_type: oauth_auto, oauth_metadata: {client_id: shop, client_secret: "${CRM_CLIENT_SECRET}", scope: read}}
