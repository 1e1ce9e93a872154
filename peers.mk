# The real programs that `make interop` tests against, built into .peers/ from pinned sources.
PEER_SOURCES := tests/interop/peers
GO_SOURCES := collector/otelcol/build

# $(call peer_needs,PROGRAM,WHAT TO INSTALL)
peer_needs = command -v $(1) >/dev/null || { echo "$@ needs '$(1)' on PATH: install $(2)." >&2; exit 1; }

# $(call peer_go_build,PACKAGE), in the module of the first prerequisite.
# Go leaves an unchanged binary alone, so touch tells make that it is current.
define peer_go_build
@$(call peer_needs,go,Go 1.26 or later)
@mkdir -p .peers
CGO_ENABLED=0 go build -C $(<D) -mod=readonly -buildvcs=false -ldflags='-s -w' -o "$(CURDIR)/$@" $(1)
@touch $@
endef

.PHONY: peers
peers: .peers/otelcol .peers/jaeger .peers/ferretdb .peers/kafka .peers/node

.peers/otelcol: $(addprefix $(GO_SOURCES)/otelcol/,go.mod go.sum main.go)
	$(call peer_go_build,.)

.peers/jaeger: $(addprefix $(GO_SOURCES)/jaeger/,go.mod go.sum)
	$(call peer_go_build,github.com/jaegertracing/jaeger/cmd/jaeger)

.peers/ferretdb: $(addprefix $(PEER_SOURCES)/ferretdb/,go.mod go.sum main.go)
	$(call peer_go_build,.)

# Folders are filled under another name, so that an interrupted download never looks finished.
.peers/kafka: $(PEER_SOURCES)/kafka/pom.xml
	@$(call peer_needs,java,Java 17 or later)
	@$(call peer_needs,mvn,Apache Maven)
	rm -rf $@ $@.partial
	mvn --batch-mode --quiet --file $< dependency:copy-dependencies -DoutputDirectory="$(CURDIR)/$@.partial"
	mv $@.partial $@

.peers/node: $(addprefix $(PEER_SOURCES)/node/,package.json send-trace.js)
	@$(call peer_needs,npm,Node.js 20.6 or later with npm)
	rm -rf $@ $@.partial
	mkdir -p $@.partial
	cp $^ $@.partial
	cd $@.partial && npm install --no-package-lock --no-audit --no-fund --no-update-notifier --ignore-scripts
	mv $@.partial $@
