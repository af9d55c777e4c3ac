PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The newest on which the tests' peers install too: cvxpy does not on 3.15. It gets the newest JAX.
NEWEST_PYTHON ?= 3.14
NEWEST := .newest/$(NEWEST_PYTHON)

.PHONY: demo docs tutorials test studies newest newest-install newest-tests lint coverage benchmarks

demo: $(VENV)/.installed
	$(BIN)/jaxcredit demo

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile

docs: $(VENV)/.installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build

tutorials: $(VENV)/.installed
	$(BIN)/python -m manual.tutorials

studies: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 -m study

newest: $(NEWEST)/python/bin/python
	$(MAKE) newest-tests PYTHON=$< VENV=$(NEWEST)/venv

newest-install: $(NEWEST)/python/bin/python
	$(MAKE) $(NEWEST)/venv/.installed-dev PYTHON=$< VENV=$(NEWEST)/venv

newest-tests: $(VENV)/.installed-dev
	$(BIN)/python -c 'import sys, jax; print("Python", sys.version.split()[0], "with JAX", jax.__version__)'
	$(BIN)/pytest -n 2 --dist loadfile -m newest

coverage: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile --cov

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks: $(VENV)/.installed-dev
	$(BIN)/pip install --quiet --editable '.[benchmarks]'
	$(BIN)/python -m benchmarks

$(NEWEST)/python/bin/python:
	@command -v micromamba >/dev/null || { echo "make newest needs micromamba on the PATH, to install Python $(NEWEST_PYTHON). Or name one that you have: make newest-tests PYTHON=python$(NEWEST_PYTHON) VENV=$(NEWEST)/venv" >&2; exit 1; }
	micromamba create --yes --quiet --prefix $(abspath $(NEWEST)/python) --channel conda-forge python=$(NEWEST_PYTHON)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "jaxcredit needs Python 3.11 or later. Name one: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[docs]'
	@touch $@ $(VENV)/.installed

# lifelines would hold pandas below 3, and the tests should run on the pandas that users get.
$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	$(BIN)/pip install --quiet --no-deps lifelines
	@touch $@ $(VENV)/.installed
