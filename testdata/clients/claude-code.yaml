# "api" needs API_KEY in the gateway's environment; its default was not copied
# "crm" has "headersHelper", which was not carried over
# "crm" has "oauth.callbackPort", which was not carried over
# "crm" is disabled only in the project "/home/ana/blog"
# "prod" is disabled, and was left out
servers:
  api: {url: "${API_BASE:-https://api.example}/mcp", headers: {Authorization: "Bearer ${API_KEY}"}, timeout: 1m30s}
  crm: {url: "https://crm.example/mcp", auth_type: oauth_auto, oauth_metadata: {issuer: "https://id.example/t1", scope: read write}}
  files: {command: file-server, args: [.], cwd: /home/ana/blog}
  files-2: {command: file-server, args: [.], cwd: /home/ana/shop}
