# "db" has "envFile", which was not carried over
# "db" has "sandboxEnabled", which was not carried over
# "db" needs DB_LOGIN set to what the client filled in
servers:
  db:
    command: db-server
    args: [--config, /home/ana/shop/db.json, --name=shop]
    cwd: /home/ana/shop
    env: {LOGIN: "${DB_LOGIN}", REGION: "${REGION:-eu}"}
