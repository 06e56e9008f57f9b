# docs/testing.md describes the targets.

PACKAGES ?= ./...
FUZZTIME ?= 20s
SEED ?= 1
SEEDS ?= 2000
ROUNDS ?= 10
PREFIX ?= /usr/local
ARCHES ?= amd64 arm64

# Everything is compiled as the binary is, so that the libraries are compiled once.
export CGO_ENABLED := 0
export GOFLAGS := $(filter-out -trimpath,$(shell go env GOFLAGS)) -trimpath

.PHONY: build run cluster install package installs test lint vet bench crowd scaling fuzz race crash soak failover storms versions instants sim clean

build:
	go build -o bin/sheaf ./ontap/cmd/sheaf

run: build
	exec bin/sheaf serve --config appliance.yaml

cluster: build
	exec tools/scripts/cluster

# Under sudo, Go is often not on the PATH, so a binary that is there is not built again.
install: $(if $(and $(wildcard bin/sheaf),$(SUDO_USER)),,build)
	packaging/stage bin/sheaf '$(PREFIX)' '$(DESTDIR)'

# A package takes its version from the commit, even where Go is set to leave that out.
package: GOFLAGS += -buildvcs=auto
package: build
	packaging/package dist $(ARCHES)

installs: package
	tools/scripts/install-packages test
	tools/scripts/try-installs dist

# -count=1, because Go's test cache cannot see the binary and scripts that tests run.
# Tests of clusters mostly wait, so more of them run at once than a small machine has cores.
test:
	@tools/scripts/install-packages test || true
	go run ./tools/testreport -count=1 -parallel 4 -timeout 14m $(TESTFLAGS) $(PACKAGES)

lint:
	tools/scripts/lint

vet:
	go build ./...
	go vet ./...

bench:
	tools/scripts/install-packages bench
	go run ./tools/bench $(BENCHFLAGS)

crowd:
	tools/scripts/install-packages test
	go run ./tools/bench -only-crowd 10000000

scaling:
	tools/scripts/install-packages test
	go run ./tools/scaling $(SCALINGFLAGS)

fuzz:
	tools/scripts/fuzz $(FUZZTIME) $(PACKAGES)

# SHEAF_TEST_RACE also puts the race detector into the server that tests start.
race:
	@tools/scripts/install-packages test || true
	CGO_ENABLED=1 SHEAF_TEST_RACE=1 go run ./tools/testreport -race -count=1 -timeout 2h $(TESTFLAGS) $(PACKAGES)

crash:
	go test ./dblade -run PowerCut -timeout 0 -args -crashes=20000

soak:
	tools/scripts/install-packages test
	go test ./tools/kerneltest -run TestMemory -count=1 -v -timeout 2h -args -files=1000000

failover:
	tools/scripts/install-packages test
	go test ./tools/kerneltest -run TestCluster -count=1 -v -timeout 3h $(TESTFLAGS) -args -matrix

storms:
	tools/scripts/install-packages test
	go test ./tools/sim -run 'TreeStorms|CrashesInASpan' -timeout 0 $(TESTFLAGS) -args -seed=$(SEED) -seeds=$(SEEDS) -exhaustive
	go test ./tools/kerneltest -run 'ClusterTreeStorm|ClusterDirectories' -count=1 -v -timeout 2h $(TESTFLAGS) -args -seed=$(SEED) -rounds=$(ROUNDS) -versions

versions:
	tools/scripts/install-packages test
	go test ./tools/kerneltest -count=1 -v -timeout 2h $(TESTFLAGS) -args -versions

instants:
	tools/scripts/install-packages test
	go test ./tools/kerneltest -run TestClusterSnapshotsAreInstants -count=1 -v -timeout 1h -args -instants=1000

sim:
	go test ./tools/sim -timeout 0 $(TESTFLAGS) -args -seeds=$(SEEDS) -exhaustive

clean:
	rm -rf bin dist
