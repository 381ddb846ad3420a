# Needs Python 3.11 or later and, to check the page's scripts, Node 18.18 or later.
# Everything is installed under this folder.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL ?= $(BIN)/python -m pip install --quiet
PEERS = benchmarks/work/peers

.PHONY: demo test lint docs data bench

demo: $(VENV)/.core
	$(BIN)/cellsne demo --out demo

test: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: $(VENV)/.test node_modules/.package-lock.json
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	npm run --silent lint

docs: $(VENV)/.test
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs docs/_build

data:
	$(PYTHON) tests/data/fetch.py "$(FROM)"

# make bench ARGS=--million
bench: $(VENV)/.test $(PEERS)/.installed
	$(BIN)/python -m benchmarks.versus --peers $(PEERS)/bin/python $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade pip

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(INSTALL) -e .
	touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(INSTALL) -e '.[test,lint,docs]'
	touch $@ $(VENV)/.core

node_modules/.package-lock.json: package-lock.json
	npm ci --ignore-scripts --loglevel=error

$(PEERS)/.installed: benchmarks/peers.txt
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/python -m pip install --quiet -r $<
	touch $@
