# mcpgw serves each server below at http://127.0.0.1:8788/NAME/mcp, and all of them together at /mcp.
# "mcpgw check" validates this file, and docs/configuration.md lists every key.
# "mcpgw schema" prints the JSON Schema from which an editor completes it.
# ${NAME} reads an environment variable, and ${file:path} a file.

servers:
  demo:
    title: Demo
    description: A built-in server with the tools echo, countdown and whoami.
    url: builtin:demo
    user_identity_forwarding: {method: jwt_header}

  # Each user connects their own account. The gateway keeps the tokens, and agents never see them.
  # linear:
  #   url: https://mcp.linear.app/mcp
  #   auth_type: oauth_auto

  # A local command. Each caller gets a process of their own. Its sandbox, which takes Linux 6.12, opens only the listed paths.
  # files:
  #   command: npx
  #   args: [-y, "@modelcontextprotocol/server-filesystem", /srv/shared]
  #   sandbox: {write: [/srv/shared]}
  #   pin_tools: block

  # One API key for everybody.
  # search:
  #   url: https://search.example.com/mcp
  #   headers:
  #     Authorization: Bearer ${SEARCH_TOKEN}

  # One OAuth client for everybody. The server is told who is calling.
  # billing:
  #   url: https://billing.example.com/mcp
  #   client_credentials:
  #     token_endpoint: https://idp.example.com/oauth/token
  #     client_id: mcpgw
  #     client_secret: ${BILLING_SECRET}
  #   user_identity_forwarding: {method: jwt_header, audience: billing}
  #   forward_headers: [x-request-id]
  #   tools: {deny: ["delete_*"]}

  # Each caller's token from your identity provider is traded for a token of the server's.
  # reports:
  #   url: https://reports.example.com/mcp
  #   jwt_validation:
  #     issuer: https://idp.example.com
  #     claimValues: {aud: {values: [mcpgw]}}
  #   token_exchange:
  #     token_endpoint: https://idp.example.com/oauth/token
  #     client_id: mcpgw
  #     client_secret: ${REPORTS_SECRET}
  #     audience: reports

# Without api_keys, the first start makes an admin key and saves it in .mcpgw/admin.key.
# users:
#   ana: {email: ana@example.com, password: "${ANA_PASSWORD}"}
# api_keys:
#   - {name: ana-laptop, key: "${ANA_KEY}", user: ana}
#   - {name: ci, key: "${CI_KEY}", servers: [demo]}

# To serve other machines:
# listen: 0.0.0.0:8788
# public_url: https://mcp.example.com
