# "make test" installs what it needs, then runs every check. Before it uses sudo, it says what for.

BIN := $(CURDIR)/.tools/bin

.PHONY: build test lint tools bench soak clients dist

build:
	CGO_ENABLED=0 go build -trimpath -o bin/mcpgw ./cmd/mcpgw

test: lint build
	MCPGW_REQUIRE_TOOLS=1 go test -race -count=1 -timeout 14m ./...

lint: tools
	@unformatted=$$(gofmt -l $$(go list -f '{{.Dir}}/*.go' ./...) scripts/kubecheck); test -z "$$unformatted" || { echo "gofmt would change: $$unformatted"; exit 1; }
	go mod tidy -diff
	go build ./...
	go vet ./...
	$(BIN)/golangci-lint run

tools:
	@scripts/install-tools $(BIN)

dist:
	@scripts/install-tools $(BIN) dist
	@deploy/dist dist

# Needs Linux and two cores. BENCH passes flags on, as in: make bench BENCH='-only cost -rounds 300'
bench: build tools
	go build -o $(BIN)/bench ./e2e/bench
	$(BIN)/bench -mcpgw bin/mcpgw $(BENCH)

# Needs Linux, and about 35 minutes of a quiet machine. It prints the figures of docs/limits.md.
SOAK ?= 15m
soak: tools
	MCPGW_REQUIRE_TOOLS=1 go test ./e2e/faults -count=1 -v -timeout 0 -run 'TestSoak|UnderAMemoryCap' -soak $(SOAK)

# Needs Linux, util-linux and iproute2, and root or user namespaces. The tests move themselves into a network that has only loopback.
APPS := e2e/apps/node
clients: build $(APPS)/node_modules/.installed
	go test ./e2e/apps -count=1 -v -timeout 30m -mcpgw $(CURDIR)/bin/mcpgw

# An install script can start its client, so none runs here. The tests run them, in isolation.
# "npm ci" would refuse the lock file, which lacks opencode's binaries for some other platforms.
$(APPS)/node_modules/.installed: $(APPS)/package-lock.json | tools
	cd $(APPS) && PATH="$(BIN):$$PATH" npm install --no-save --ignore-scripts --loglevel=error
	touch $@
