PYTHON ?= python3
BIN := .venv/bin
TESTS := --numprocesses=4 --dist=worksteal --ignore=tests/interop

.PHONY: test floors demo lint interop chain bench

test: .venv/dev
	$(BIN)/pytest --fork-commands -m 'not long' $(TESTS)

# Those tests and the long ones, on the lowest version of each dependency that pyproject.toml allows.
floors: .venv/dev
	rm -rf .floors
	$(BIN)/uv venv --quiet --python $(BIN)/python .floors
	$(BIN)/uv pip compile --quiet pyproject.toml --extra all --python .floors \
		--resolution lowest-direct --no-deps --output-file .floors/floors.txt
	$(BIN)/uv pip install --quiet --python .floors --constraints .floors/floors.txt --editable '.[dev]'
	.floors/bin/pytest $(TESTS)

demo: .venv/examples
	$(BIN)/python -m examples.demo

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

interop: .venv/interop peers
	$(BIN)/pytest tests/interop
	$(BIN)/pytest -m long $(TESTS)

# otelcol -> otel-koji -> Jaeger on loopback, until Ctrl-C.
chain: .venv/examples .peers/otelcol .peers/jaeger
	$(BIN)/python collector/otelcol/chain.py

bench: .venv/dev
	$(BIN)/python -m benchmarks $(SECTIONS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/examples .venv/dev .venv/interop: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[collector,$(@F)]'
	touch $@

include peers.mk
include platforms.mk
