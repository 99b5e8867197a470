# "notes" has "startup_timeout_sec", which was not carried over
# "wiki" has "tools", which was not carried over
# "wiki" needs WIKI_TOKEN in the gateway's environment
# "old" is disabled
servers:
  notes:
    command: sh
    args: [-c, 'exec notes "$${DIR}"']
    cwd: ${HOME}/notes
    env: {DIR: "${DIR}", EDITOR: "${EDITOR}", NOTES_TOKEN: "${NOTES_TOKEN}"}
    timeout: 45.5s
    tools: {allow: [read, search], deny: [search]}
  wiki:
    url: https://wiki.example/sse
    headers: {Authorization: "Bearer ${WIKI_TOKEN}", X-Region: eu, X-Team: "${WIKI_X_TEAM}", X-User: "${WIKI_USER}"}
  my-crm: {url: "https://crm.example/mcp", auth_type: oauth_auto, oauth_metadata: {scope: read write, resource: "https://crm.example/"}}
