PYTHON ?= python3
BIN := .venv/bin
# The version that the tests are run with; the package itself accepts a range.
TORCH := torch==2.13.0
EVERYTHING := .[dev,mcmc,cluster,formats]
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test lint site lock

# A simulated survey, its index, and an assessment that takes the calibrated index as absolute.
demo: .venv/installed
	$(BIN)/torchassess example demo
	$(BIN)/torchassess index demo/hauls.csv --grid demo/grid.csv --out demo/index \
		--formula "catch ~ 0 + factor(year) + poly(log(depth), 2)" --effort swept \
		--strata stratum --catch-units kg --effort-units km2 --index-units t
	$(BIN)/torchassess assess demo/stock.toml --index survey=demo/index --absolute \
		--estimator calibrated --out demo/assessment

test: .venv/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

site: .venv/installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/site

# torch is left out, with the packages that only its CUDA builds bring.
lock: .venv/torch
	$(PIP) --upgrade --upgrade-strategy eager $(TORCH) --editable "$(EVERYTHING)"
	$(BIN)/python -m pip freeze --exclude-editable \
		| grep -viE '^(torch|triton|nvidia|cuda)\b' > requirements-dev.lock

.venv/torch:
	$(PYTHON) -m venv .venv
	$(PIP) $(TORCH)
	touch $@

.venv/installed: pyproject.toml .venv/torch
	$(PIP) --editable .
	touch $@

.venv/installed-dev: pyproject.toml requirements-dev.lock .venv/torch
	$(PIP) --constraint requirements-dev.lock --editable "$(EVERYTHING)"
	touch $@ .venv/installed
