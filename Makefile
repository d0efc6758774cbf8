PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# pip skips byte-compiling, as most of torch is never imported. What is imported must be cached.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-device lint docs bench

demo: $(VENV)/.installed
	$(BIN)/torch-minmax demo

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m slow

# For example: make test-device DEVICE=mps
DEVICE ?= cuda
test-device: $(VENV)/.installed-dev
	$(BIN)/pytest -q tests -m device --device $(DEVICE)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict

# For example: make bench ARGS="cifar10 --data DIR"
bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.installed-%: setup.cfg | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	touch $@
