PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FLOORS := build/floors
JOBS ?= auto

.PHONY: demo test test-oracle test-floors lint docs bench clean

demo: $(VENV)/.installed
	$(BIN)/python examples/control/reference_design.py

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest -q -n $(JOBS)

# The control tests again, with SLICOT installed: it changes python-control's answers.
test-oracle: $(VENV)/.installed-test $(VENV)/.installed-oracle
	$(BIN)/python -m pytest -q -n $(JOBS) tests/control

# The tests again, on the oldest versions that pyproject.toml allows.
test-floors: $(FLOORS)/.installed
	$(FLOORS)/bin/python -m pytest -q -n $(JOBS) $(ARGS)

docs: $(VENV)/.installed-docs
	$(BIN)/python -m sphinx -q -W $(ARGS) -d build/doctrees docs build/html
	@echo "The manual is at build/html/index.html"

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/mypy designopt

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf $(VENV) build dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "designopt needs Python 3.11+: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(FLOORS)/.installed: pyproject.toml .ci/floors.py
	$(PYTHON) -m venv --clear $(FLOORS)
	$(FLOORS)/bin/python .ci/floors.py > $(FLOORS)/oldest.txt
	$(FLOORS)/bin/python -m pip install -q -c $(FLOORS)/oldest.txt -e ".[test]"
	@touch $@

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	@touch $@
