# "either" has a url with no type
# "feed" has all of its tools turned off
# "risky" is disabled
# "unlisted" is disabled
# The file has "tools.exclude"
# The file excludes "Wiki"
servers:
  notes: {command: notes, cwd: /home/ana/shop/tools, env: {KEY: "${NOTES_KEY}", PASSWORD: "${NOTES_PASSWORD}", DIR: "${HOME}/n"}, timeout: 30s}
  wiki: {url: "https://wiki.example/sse", headers: {Authorization: "Bearer ${TOKEN}"}, tools: {allow: [read, find], deny: [delete]}}
  feed: {url: "https://feed.example/sse", transport: sse, tools: {allow: []}}
  either:
    url: https://either.example/v1
    auth_type: oauth_auto
    oauth_metadata: {authorization_endpoint: "https://id.example/a", token_endpoint: "https://id.example/t", client_id: shop}
