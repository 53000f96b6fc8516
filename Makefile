VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
LDFLAGS  = -X main.version=$(VERSION)

GOLANGCI_VERSION = v2.15.0
GOLANGCI         = bin/tools/$(GOLANGCI_VERSION)/golangci-lint

CHAOS_FAULTS ?= 2000

.PHONY: build install demo test lint bench chaos clean

build:
	CGO_ENABLED=0 go build -trimpath -ldflags '$(LDFLAGS)' -o bin/psyncd ./cmd/psyncd

# Into $GOBIN, by default ~/go/bin.
install:
	CGO_ENABLED=0 go install -trimpath -ldflags '$(LDFLAGS)' ./cmd/psyncd

# KEEP=1 leaves it running until Ctrl-C.
demo: build
	@scripts/need redis-server
	@go build -o bin/demo ./tools/demo
	@PSYNCD_BINARY='$(CURDIR)/bin/psyncd' bin/demo $(if $(filter-out 0,$(KEEP)),-keep)

# REDIS_SERVER picks another server, and REDIS_REPLICA_SERVER another for replicas.
# The race detector needs a C compiler. psyncd is built here once, in place of
# once for each package, and go vet is left to lint.
test:
	@scripts/need redis-server chromium promtool haproxy cc redis-py redis-rb
	go build -buildvcs=false -race -o bin/test/race/ ./cmd/psyncd
	go build -buildvcs=false -o bin/test/plain/ ./cmd/psyncd
	PSYNCD_BINARY='$(or $(PSYNCD_BINARY),$(CURDIR)/bin/test/race/psyncd)' \
	PSYNCD_COMMAND_BINARY='$(or $(PSYNCD_BINARY),$(CURDIR)/bin/test/plain/psyncd)' \
	go test -race -vet=off -count=1 -timeout 30m $(TEST_FLAGS) ./...

lint: $(GOLANGCI)
	@unformatted=$$(gofmt -l .); test -z "$$unformatted" || { echo "Run gofmt -w on:" $$unformatted; exit 1; }
	$(GOLANGCI) run ./...
	go vet ./...

$(GOLANGCI):
	GOBIN='$(CURDIR)/$(@D)' go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_VERSION)

# BENCH_FLAGS='-svg docs/bench.svg' replaces the manual's chart.
bench: build
	@scripts/need redis-server haproxy
	go run ./tools/bench -svg bin/bench.svg $(BENCH_FLAGS)

chaos:
	@scripts/need redis-server
	CHAOS_FAULTS=$(CHAOS_FAULTS) go test -count=1 -v -timeout 6h $(TEST_FLAGS) ./test/chaos

clean:
	rm -rf bin dist

-include deploy/deploy.mk
