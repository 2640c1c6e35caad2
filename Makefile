PYTHON ?= python3
BIN := .venv/bin
OLDEST := .venv-oldest
PIP_INSTALL := -m pip install --quiet --disable-pip-version-check
INSTALL := $(BIN)/python $(PIP_INSTALL) -c constraints.txt -e
# MKL_NUM_THREADS keeps PyTorch in each of these processes to one core.
IN_PARALLEL := --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: run test test-oldest lint docs benchmark benchmark-quick

run: .venv/installed
	$(BIN)/buffer-line solve
	$(BIN)/buffer-line compare

test: .venv/installed-dev
	MKL_NUM_THREADS=1 $(BIN)/pytest $(IN_PARALLEL)

test-oldest: $(OLDEST)/installed
	MKL_NUM_THREADS=1 $(OLDEST)/bin/pytest $(IN_PARALLEL)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/installed-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs docs/_build/html

benchmark: .venv/installed-peers
	$(BIN)/python benchmarks/run.py

benchmark-quick: .venv/installed
	$(BIN)/python benchmarks/run.py --quick

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(INSTALL) .
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[rl,multi-agent,render,dask,dev]"
	@touch $@

.venv/installed-docs: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[docs]"
	@touch $@

.venv/installed-peers: pyproject.toml | $(BIN)/python
	$(INSTALL) ".[peers]"
	@touch $@

$(OLDEST)/installed: pyproject.toml constraints.txt .ci/oldest.py
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python .ci/oldest.py > $(OLDEST)/bounds.txt
	$(OLDEST)/bin/python $(PIP_INSTALL) -c $(OLDEST)/bounds.txt -e ".[rl,multi-agent,render,dask,dev]"
	@touch $@
