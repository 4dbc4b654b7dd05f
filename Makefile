PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test lint

# A simulated survey, its index, and an assessment that takes the index as absolute.
demo: .venv/installed
	$(BIN)/torchassess example demo
	$(BIN)/torchassess index demo/hauls.csv --grid demo/grid.csv --out demo/index \
		--formula "catch ~ 0 + factor(year) + poly(log(depth), 2)" --effort swept \
		--strata stratum --catch-units kg --effort-units km2 --index-units t
	$(BIN)/torchassess assess demo/stock.toml --index survey=demo/index --absolute \
		--out demo/assessment

test: .venv/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The version that the tests are run with; the package itself accepts a range.
.venv/torch:
	$(PYTHON) -m venv .venv
	$(PIP) torch==2.13.0
	touch $@

.venv/installed: pyproject.toml .venv/torch
	$(PIP) --editable .
	touch $@

.venv/installed-dev: pyproject.toml .venv/torch
	$(PIP) --editable ".[dev,mcmc,cluster,formats]"
	touch $@ .venv/installed
