# Checks on other Pythons and platforms. Only CI needs them, and `newest` needs micromamba.
INSTALL := $(BIN)/uv pip install --quiet --only-binary :all:
# Wheels are resolved for these, but no test runs there: macOS, Windows, Alpine, ARM, and glibc 2.17.
PLATFORMS := aarch64-apple-darwin x86_64-apple-darwin x86_64-pc-windows-msvc \
	x86_64-unknown-linux-musl aarch64-unknown-linux-musl aarch64-manylinux_2_28 x86_64-manylinux2014
PYTHONS := 3.11 3.15
# These load DuckLake's extension, which has no release for the newest Python.
WITHOUT_DUCKLAKE := --ignore=tests/sinks/test_lake.py --ignore=tests/released/test_examples.py \
	--deselect=tests/sinks/test_urls.py::test_opening_a_sink_neither_connects_nor_makes_a_file
# The tests of the library and of `convert` that import no extra themselves.
NEED_NO_EXTRA := tests/processing/test_processor.py tests/cli/test_convert.py \
	tests/enrich/test_pii.py tests/enrich/test_pii_patterns.py tests/enrich/test_pii_scan.py \
	tests/sinks/test_jsonl.py

.PHONY: platforms wheels bare newest
platforms: wheels bare newest

# Every dependency of the library, the collector and the Postgres store has a wheel for each platform.
wheels: .venv/dev
	for platform in $(PLATFORMS); do for python in $(PYTHONS); do \
		$(BIN)/uv pip compile --quiet pyproject.toml --extra collector --extra postgres \
			--only-binary :all: --python-platform $$platform --python-version $$python >/dev/null \
			|| { echo "wheels are missing for Python $$python on $$platform" >&2; exit 1; }; \
	done; done

# The base install, with neither RE2 nor any extra. The tests left out need a server.
bare: .venv/dev
	rm -rf .platforms/bare
	$(BIN)/uv venv --quiet --python $(BIN)/python .platforms/bare
	$(INSTALL) --python .platforms/bare --editable . pytest pytest-xdist hypothesis faker jsonschema
	! .platforms/bare/bin/python -c 'import re2' 2>/dev/null
	.platforms/bare/bin/pytest -m 'not long' $(TESTS) $(NEED_NO_EXTRA) \
		-k 'not (postgres or reaches_no_store_sink or also_reach_an_otlp_exporter)'

# The quick tests on conda-forge's newest Python, which brings a current SQLite. The Postgres halves
# of the tests are left to `make test`, to save time.
newest: .venv/dev
	@$(call peer_needs,micromamba,micromamba)
	rm -rf .platforms/python .platforms/newest
	micromamba create --quiet --yes --prefix $(CURDIR)/.platforms/python --override-channels \
		--channel conda-forge 'python>=$(lastword $(PYTHONS))' 'libsqlite>=3.53'
	$(BIN)/uv venv --quiet --python .platforms/python/bin/python .platforms/newest
	$(INSTALL) --python .platforms/newest --editable '.[dev]'
	.platforms/newest/bin/pytest --fork-commands -m 'not long' -k 'not postgres and not ducklake' \
		$(TESTS) $(WITHOUT_DUCKLAKE)

# The proxy of the dashboard's test. It is unpacked, since installing it would start a service.
interop: .platforms/nginx
.platforms/nginx:
	@$(call peer_needs,apt-get,Debian)
	rm -rf $@ $@.partial
	mkdir -p $@.partial
	cd $@.partial && { apt-get download -qq nginx || { apt-get update -qq && apt-get download -qq nginx; }; }
	dpkg-deb --extract $@.partial/*.deb $@.partial
	mv $@.partial $@
