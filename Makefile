PYTHON ?= python3
BIN := .venv/bin

.PHONY: test demo lint interop chain bench

test: .venv/dev
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal --ignore=tests/interop

demo: .venv/examples
	$(BIN)/python -m examples.demo

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

interop: .venv/interop peers
	$(BIN)/pytest tests/interop

# otelcol -> otel-koji -> Jaeger on loopback, until Ctrl-C.
chain: .venv/examples .peers/otelcol .peers/jaeger
	$(BIN)/python collector/otelcol/chain.py

bench: .venv/dev
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/examples .venv/dev .venv/interop: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[collector,$(@F)]'
	touch $@

include peers.mk
