GOLANGCI_LINT_VERSION := 2.15.0
GOBIN := $(or $(shell go env GOBIN),$(firstword $(subst :, ,$(shell go env GOPATH)))/bin)

# Packages whose tests run a second time without the race detector, because
# they are single-threaded and try far more cases that way.
ALSO_WITHOUT_RACE := \
	./internal/store \
	./tm/internal/protocol/...

# The test cache cannot see servers or their versions.
GO_TEST := go test -count=1 -timeout=20m

.PHONY: build test lint

build:
	CGO_ENABLED=0 go build -o tmd ./cmd/tmd

# Both runs happen even if the first fails.
test:
	@scripts/install-test-packages.sh
	@failed=; set -x; \
	CGO_ENABLED=1 $(GO_TEST) -race ./... || failed=1; \
	$(GO_TEST) $(ALSO_WITHOUT_RACE) || failed=1; \
	test -z "$$failed"

lint:
	@"$(GOBIN)/golangci-lint" version 2>/dev/null | grep -qF 'version $(GOLANGCI_LINT_VERSION) ' || { set -x; \
		go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$(GOLANGCI_LINT_VERSION); }
	"$(GOBIN)/golangci-lint" run --allow-serial-runners ./...
