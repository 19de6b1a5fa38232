PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-oracle lint bench clean

demo: $(VENV)/.installed
	$(BIN)/python examples/control/reference_design.py

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest -q -n auto

# The control tests again, with SLICOT installed: it changes python-control's answers.
test-oracle: $(VENV)/.installed-test $(VENV)/.installed-oracle
	$(BIN)/python -m pytest -q -n auto tests/control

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

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	@touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	@touch $@
