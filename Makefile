PYTHON ?= python3
BIN := .venv/bin
OLDEST ?= .venv-oldest
DEVICE ?= cpu

# Packages are installed uncompiled, so let Python cache what it imports. Otherwise every test that
# starts a process compiles torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-random test-pretend-cuda test-oldest lint docs benchmark

demo: .venv/.installed
	$(BIN)/structprior compare

test: .venv/.installed-dev
	$(BIN)/python -m pytest -q -n 2

test-random: .venv/.installed-dev
	$(BIN)/python -m tests.random_problems $(ARGS)

test-pretend-cuda: .venv/.installed-dev
	$(BIN)/python -m pytest -q -n 2 --pretend-cuda $(ARGS)

test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/python -m pytest -q -n 2

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.installed-dev
	$(BIN)/python docs/gather.py
	$(BIN)/zensical build --clean --strict

benchmark: .venv/.installed-benchmark
	$(BIN)/python -m benchmarks --device $(DEVICE) $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --no-compile -e .
	touch $@

.venv/.installed-dev: setup.cfg | $(BIN)/python
	$(BIN)/python -m pip install --no-compile -e ".[dev]"
	touch $@ .venv/.installed

.venv/.installed-benchmark: .venv/.installed-dev
	$(BIN)/python -m pip install --no-compile -e ".[benchmark]"
	touch $@

$(OLDEST)/.installed: setup.cfg tests/oldest.txt
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install --no-compile -c tests/oldest.txt -e ".[dev]"
	touch $@
