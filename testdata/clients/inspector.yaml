# "notes" needs NOTES_TOKEN set to
# "wiki" has "protocolEra", which was not carried over
servers:
  notes: {command: notes, cwd: /srv/notes, env: {NOTES_TOKEN: "${NOTES_TOKEN}"}}
  wiki: {url: "https://wiki.example/mcp", headers: {X-Key: "${WIKI_X_KEY}"}, timeout: 2m0s}
