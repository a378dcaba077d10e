PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
WHEELS := .venv/wheels
NODE_READY := $(if $(shell command -v npm),examples/node/node_modules)

.PHONY: bench chaos demo test lint wheels

demo: $(READY)
	PATH="$(CURDIR)/$(BIN):$$PATH" sh examples/demo.sh

test: lint wheels $(NODE_READY)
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

# What an installation needs, for each Python of tests/test_shipping.py, which has no network.
wheels: $(WHEELS)/.ready

$(WHEELS)/.ready: $(READY)
	$(BIN)/pip wheel --quiet --wheel-dir $(WHEELS) . hatchling
	for version in 3.11 3.13; do \
		$(BIN)/pip download --quiet --python-version $$version --only-binary :all: --find-links $(WHEELS) \
			--dest $(WHEELS) $(WHEELS)/supervisord_ledger-*.whl hatchling || exit; \
	done
	rm $(WHEELS)/supervisord_ledger-*.whl
	touch $@

examples/node/node_modules: examples/node/package.json
	cd examples/node && npm install --no-package-lock --no-audit --no-fund --silent
	touch $@
