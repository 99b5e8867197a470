# The last stage is the default image, with the binary alone. "--target node" adds Node.js, for local commands.
# No test builds these images, for lack of a container engine. One runs the build stage's command, and the gateway that it makes.
FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
ARG VERSION
RUN CGO_ENABLED=0 go build -trimpath -o /out/mcpgw \
      -ldflags "-s -w -X github.com/mcpgw/mcpgw/internal/version.release=${VERSION}" ./cmd/mcpgw \
 && mkdir /out/data \
 && { printf 'listen: 0.0.0.0:8788\ndata_dir: /data\n\n'; cat internal/config/starter.yaml; } > /out/servers.yaml

FROM node:22-bookworm-slim AS node
RUN apt-get update \
 && apt-get install -y --no-install-recommends ca-certificates tini \
 && rm -rf /var/lib/apt/lists/* \
 && groupadd --gid 65532 mcpgw \
 && useradd --uid 65532 --gid 65532 --home-dir /data --no-create-home --shell /usr/sbin/nologin mcpgw
COPY --from=build /out/mcpgw /usr/bin/mcpgw
COPY --from=build /out/servers.yaml /etc/mcpgw/servers.yaml
COPY --from=build --chown=65532:65532 /out/data /data
USER 65532:65532
# npx keeps its cache in HOME.
ENV MCPGW_CONFIG=/etc/mcpgw/servers.yaml HOME=/data
VOLUME /data
EXPOSE 8788
# tini reaps the processes that local commands leave behind.
ENTRYPOINT ["/usr/bin/tini", "--", "/usr/bin/mcpgw"]

FROM scratch AS small
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/mcpgw /usr/bin/mcpgw
COPY --from=build /out/servers.yaml /etc/mcpgw/servers.yaml
COPY --from=build --chown=65532:65532 /out/data /data
USER 65532:65532
ENV MCPGW_CONFIG=/etc/mcpgw/servers.yaml PATH=/usr/bin
VOLUME /data
EXPOSE 8788
ENTRYPOINT ["/usr/bin/mcpgw"]
