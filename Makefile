PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: install demo test test-slow coverage lint benchmark

install: .venv/installed

# pip would write bytecode on one core. A file that does not compile is no fault of the install.
.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --no-compile -e ".[dev,dask]"
	-$(BIN)/python -m compileall -qq -j 0 .venv/lib flows pcm_core schemas
	touch $@

demo: install
	$(BIN)/pcm demo

# Two workers fill two cores, and Polars is quicker on tiny frames without threads of its own.
test: install
	POLARS_MAX_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadgroup

test-slow: install
	$(INSTALL) -e ".[benchmark]"
	$(BIN)/pytest -q -m slow

# Fails if the quick tests of the core take under 95% of the mechanisms' branches.
coverage: install
	POLARS_MAX_THREADS=1 $(BIN)/coverage run -m pytest -q -n 2 tests/pcm_core
	$(BIN)/coverage combine -q
	$(BIN)/coverage report
	$(BIN)/coverage json -q -o - | $(BIN)/python -c "import json, sys; \
		t = json.load(sys.stdin)['totals']; share = t['covered_branches'] / t['num_branches']; \
		print(f'branches: {share:.1%}'); sys.exit(share < 0.95)"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

MARKETS ?= data/rts24 generated
benchmark: install
	$(INSTALL) -e ".[benchmark]"
	$(BIN)/python -m benchmarks.markets $(MARKETS)
