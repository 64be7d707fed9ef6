PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

OLDEST ?= .venv-oldest
NEWEST ?= .venv-newest
NEWEST_PYTHON ?= 3.15
TESTS ?= -n 2
TREE := build/lint

# The tests' two workers take both cores, where threads of linear algebra would only spin.
pytest quick: export OPENBLAS_NUM_THREADS = 1
# Many tests start a new Python, which would otherwise compile the whole source again.
pytest quick: export PYTHONDONTWRITEBYTECODE =

.PHONY: run test pytest lint quick test-oldest test-newest

run: $(VENV)/.installed
	$(BIN)/psp evolve lunar-descent --report

# Side by side, since the checks of the source would leave a core idle.
test: $(VENV)/.installed-test
	$(MAKE) -j2 lint pytest

pytest: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 --dist worksteal

# mypy and the import check cannot read setup.cfg's map of folders, so they get a copy in that shape.
lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf $(TREE) && mkdir -p $(TREE) && cp -Rp api $(TREE)/psp_control
	cp -Rp psp simulation experiments $(TREE)/psp_control
	MYPYPATH=$(TREE) $(BIN)/mypy
	PYTHONPATH=$(TREE) $(BIN)/lint-imports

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

# The main job and the quick tests on the newest Python, with the newest libraries.
test-newest: | $(NEWEST)/python
	$(MAKE) quick run PYTHON=$(NEWEST)/python/bin/python VENV=$(NEWEST)/venv

$(NEWEST)/python:
	micromamba create --quiet --yes --prefix $(abspath $@) --channel conda-forge python=$(NEWEST_PYTHON)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet -e .
	touch $@

# Python compiles the few modules that are imported sooner than pip compiles them all.
$(VENV)/.installed-test: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile -e ".[test]"
	touch $@ $(VENV)/.installed
