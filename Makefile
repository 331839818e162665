PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# `make test FLAGS=--compiled` sends the plain calls in the solvers' tests to XLA at once.
FLAGS ?=

.PHONY: demo test test-slow test-quick test-as-users test-evaluator test-device test-floors lint docs notebooks package benchmark-setup

demo: $(VENV)/.core
	$(BIN)/python -m trjax

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist loadfile -m "quick or not (slow or as_users)" $(FLAGS)

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist loadfile -m "slow and not quick" $(FLAGS)

test-quick: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 8 -m quick $(FLAGS)

test-as-users: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 -m as_users

test-evaluator: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 -m quick tests/evaluator

test-device: $(VENV)/.test
	$(BIN)/python -m benchmarks.device --small --dtype float32

test-floors: .venv-old/.floors
	.venv-old/bin/python -m pytest -q -n auto --maxprocesses 8 --dist loadfile -m quick $(FLAGS)
	.venv-old/bin/python -m pytest -q -n 2 -m as_users

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python trjax

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.notebooks
	$(BIN)/python notebooks/run.py

package:
	PYTHON=$(PYTHON) bash .ci/package

benchmark-setup: $(VENV)/.benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv-old/.floors: pyproject.toml
	$(PYTHON) -m venv .venv-old
	.venv-old/bin/python .ci/floors.py > .venv-old/floors.txt
	.venv-old/bin/python -m pip install --quiet --constraint .venv-old/floors.txt --editable ".[test]"
	touch $@

# One stamp for each extra. Without .PRECIOUS, make would delete them as intermediates.
.PRECIOUS: $(VENV)/.%
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
