PYTHON ?= python3
VENV ?= .venv
JOBS ?= auto
BIN = $(VENV)/bin

.PHONY: demo test lint docs bench

demo: $(VENV)/.has-core
	$(BIN)/eqdsl optimize models/humidifier/SmallestShell.eqm --plot demo.png

# Many tests start eqdsl anew, so they keep its bytecode.
test: $(VENV)/.has-test
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -q --numprocesses $(JOBS) --maxprocesses 8

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict --config-file docs/site/mkdocs.yml
	@echo "Open build/site/index.html"

bench: $(VENV)/.has-bench
	$(BIN)/python tests/benchmarks/run.py

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "eqdsl needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

# One stamp for each set of extras, so that a target installs only what it needs, and only once.
$(VENV)/.has-core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@ $(VENV)/.has-core
