# "Files" is named files here
# "wiki" has "NODE_EXTRA_CA_CERTS" in its environment
servers:
  files: {command: npx, args: [-y, file-server, "${HOME}/Documents"]}
  wiki: {url: "https://wiki.example/sse", transport: sse, headers: {Authorization: "Bearer ${WIKI_TOKEN}"}, tools: {deny: ["delete*"]}}
