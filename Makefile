PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
NODE_READY := $(if $(shell command -v npm),examples/node/node_modules)

.PHONY: bench chaos demo test lint

demo: $(READY)
	PATH="$(CURDIR)/$(BIN):$$PATH" sh examples/demo.sh

test: lint $(NODE_READY)
	$(BIN)/pytest -n 3 $(PYTEST_FLAGS)

chaos: $(READY)
	PYTHONPATH=tests $(BIN)/python -m chaos $(CHAOS_FLAGS)

bench: $(READY)
	PYTHONPATH=tests $(BIN)/python -m benchmarks $(ONLY)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(READY): pyproject.toml
	$(PYTHON) -m venv --clear .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

examples/node/node_modules: examples/node/package.json
	cd examples/node && npm install --no-package-lock --no-audit --no-fund --silent
	touch $@
