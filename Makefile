PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

OLDEST ?= .venv-oldest
TESTS ?= -n 2

# The tests' two workers take both cores, where threads of linear algebra would only spin.
test quick: export OPENBLAS_NUM_THREADS = 1
# Many tests start a new Python, which would otherwise compile the whole source again.
test quick: export PYTHONDONTWRITEBYTECODE =

.PHONY: run test quick test-oldest

run: $(VENV)/.installed
	$(BIN)/psp evolve lunar-descent --report

test: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@test -d psp_control/psp || { echo 'mypy needs the links in psp_control/. Clone with: git -c core.symlinks=true clone'; exit 1; }
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -q -n 2 --dist worksteal

quick: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

# The tests, with each library at its lower bound in setup.cfg. Those releases need Python 3.11.
test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/pytest -q $(TESTS)

$(OLDEST)/.installed: setup.cfg
	$(PYTHON) -m venv $(OLDEST)
	sed -nE 's/^ +([a-z0-9-]+)(\[.*\])?>=/\1==/p' setup.cfg > $(OLDEST)/bounds.txt
	$(OLDEST)/bin/pip install --quiet --constraint $(OLDEST)/bounds.txt -e ".[test]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet -e .
	touch $@

$(VENV)/.installed-test: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet -e ".[test]"
	touch $@ $(VENV)/.installed
