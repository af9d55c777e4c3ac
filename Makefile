PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test studies lint coverage benchmarks

demo: $(VENV)/.installed
	$(BIN)/jaxcredit demo

test: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile

studies: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 -m study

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

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "jaxcredit needs Python 3.11 or later. Name one: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

# lifelines would hold pandas below 3, and the tests should run on the pandas that users get.
$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[dev]'
	$(BIN)/pip install --quiet --no-deps lifelines
	@touch $@ $(VENV)/.installed
