# "notes" has a cwd in its project "/home/ana/shop"
servers:
  notes: {command: ./bin/notes, cwd: /home/ana/shop, env: {WIKI: "${WIKI:-x}"}}
  status: {url: "https://status.example/events", transport: sse}
