GOLANGCI_LINT_VERSION := 2.15.0
GOBIN := $(or $(shell go env GOBIN),$(firstword $(subst :, ,$(shell go env GOPATH)))/bin)

# These mostly drive other processes, so the race detector would only slow them.
WITHOUT_RACE := ./integration/... ./examples/... ./internal/testenv
# Without it, the first has other code, and the rest try far more cases.
ALSO_WITHOUT_RACE := ./internal/socket ./internal/store ./internal/tm/internal/protocol/...

# How the first run gets its servers: "local" is quicker, if they are installed.
UNIT_SERVERS ?= $(TMD_TEST_SERVERS)

# The test cache cannot see servers or their versions, and make lint runs vet.
GO_TEST := go test -count=1 -timeout=20m -vet=off

.PHONY: build dist test torture bench linter lint

build:
	CGO_ENABLED=0 go build -o tmd ./cmd/tmd

VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
DIST ?= dist
# Tests leave this out, since it would have every dependency compiled again.
DIST_FLAGS ?= -trimpath

dist:
	@set -e; version='$(VERSION)'; for platform in $(PLATFORMS); do \
		os=$${platform%/*}; arch=$${platform#*/}; name=tmd_$${version}_$${os}_$$arch; \
		rm -rf "$(DIST)/$$name"; mkdir -p "$(DIST)/$$name"; \
		CGO_ENABLED=0 GOOS=$$os GOARCH=$$arch go build $(DIST_FLAGS) \
			-ldflags "-s -X main.release=$$version" -o "$(DIST)/$$name/tmd" ./cmd/tmd; \
		cp -R README.md deploy docs "$(DIST)/$$name"; \
		tar -C "$(DIST)" -czf "$(DIST)/$$name.tar.gz" "$$name"; \
		rm -r "$(DIST)/$$name"; echo "$(DIST)/$$name.tar.gz"; \
	done; \
	cd "$(DIST)"; $$(command -v sha256sum || echo shasum -a 256) tmd_"$$version"_*.tar.gz >SHA256SUMS

# Both runs happen even if the first fails.
test:
	@scripts/install-test-packages.sh
	@failed=; \
	CGO_ENABLED=1 TMD_TEST_SERVERS=$(UNIT_SERVERS) $(GO_TEST) -race $(filter-out $(shell go list $(WITHOUT_RACE)),$(shell go list ./...)) || failed=1; \
	CGO_ENABLED=0 $(GO_TEST) $(WITHOUT_RACE) $(ALSO_WITHOUT_RACE) || failed=1; \
	test -z "$$failed"

# make torture [DURATION=30m] [SEED=1] [JOURNAL=file|nats]; see docs/torture.md.
DURATION ?= 2m

torture:
	@scripts/install-test-packages.sh
	TMD_TORTURE_DURATION='$(DURATION)' TMD_TEST_SEED='$(or $(SEED),$(TMD_TEST_SEED))' \
		go test -count=1 -timeout=0 -v -run '^TestTorture$$/$(JOURNAL)' ./integration/torture

# make bench [ARGS="--case request --duration 30s"] [PLOT=docs/performance.svg]; see docs/performance.md.
bench:
	@scripts/install-test-packages.sh
	@TMD_TEST_SERVERS=local go test -timeout=0 -v -run '^$$' -bench '$(if $(ARGS),Transfers,.)' -benchtime 1x ./integration/bench \
		-with '$(ARGS)' -plot '$(abspath $(PLOT))'

# Left unoptimized, the many linters that are off compile sooner.
linter:
	@"$(GOBIN)/golangci-lint" version 2>/dev/null | grep -qF 'version $(GOLANGCI_LINT_VERSION) ' || { set -x; \
		go install -gcflags='github.com/...=-N -l -dwarf=false' -ldflags=-s github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$(GOLANGCI_LINT_VERSION); }

lint: linter
	"$(GOBIN)/golangci-lint" run --allow-serial-runners ./...
