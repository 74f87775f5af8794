PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# An editable install compiles nothing, and where Python may not cache, each start would.
COMPILE := $(BIN)/python -m compileall -q gridparley home_node protocol utility_node

.PHONY: demo test test-slow lint dev

demo: $(VENV)/.installed
	$(BIN)/gridparley run

test: TESTS = not slow
test-slow: TESTS = slow
test test-slow: dev
	@tests/support/install_system_packages.sh
	$(BIN)/pytest -n 2 --dist worksteal -m "$(TESTS)" $(PYTEST_ARGS)

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

dev: $(VENV)/.installed-dev

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gridparley needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@$(COMPILE)
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev,sml]'
	@$(COMPILE)
	@touch $@ $(VENV)/.installed
