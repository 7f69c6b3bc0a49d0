# Every target sets up what it needs, in a virtual environment under this folder.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
IBM := $(VENV)-ibm
TORCH := $(VENV)-torch
# Each test process gets one core; more threads would only contend for it.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
PYTEST := -m pytest -n auto --maxprocesses 4 --dist worksteal
TEST_TOOLS := hypothesis pytest pytest-xdist

.PHONY: demo test test-ibm test-torch lint tutorials docs benchmarks install-check clean

demo: $(VENV)/.core
	$(BIN)/python tutorials/demo.py

test: $(VENV)/.dev
	$(ONE_THREAD) $(BIN)/python $(PYTEST) -m "not torch"

# The device on the current Qiskit and IBM client. `make test` has those of pennylane-qiskit.
test-ibm: $(IBM)/.installed
	$(ONE_THREAD) $(IBM)/bin/python $(PYTEST) tests/devices/qiskit

# Only the files that use the marker are collected, since others import what this environment lacks.
test-torch: $(TORCH)/.installed
	$(ONE_THREAD) $(TORCH)/bin/python $(PYTEST) -m torch \
		$$(grep -rlE --include='test_*.py' 'mark\.torch' tests)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

tutorials: $(VENV)/.dev
	ls tutorials/*.ipynb | $(ONE_THREAD) PATH="$(abspath $(BIN)):$$PATH" xargs -n 1 -P 2 jupyter execute

docs: $(VENV)/.dev
	$(BIN)/sphinx-build -W --keep-going -q -b html docs build/html

benchmarks: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks

install-check:
	PYTHON=$(PYTHON) bash .ci/install-check

clean:
	rm -rf $(VENV) $(IBM) $(TORCH) build dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.benchmarks: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

$(IBM)/.installed: pyproject.toml
	$(PYTHON) -m venv $(IBM)
	$(IBM)/bin/python -m pip install --quiet --editable ".[ibm]" $(TEST_TOOLS)
	touch $@

$(TORCH)/.installed: pyproject.toml
	$(PYTHON) -m venv $(TORCH)
	$(TORCH)/bin/python -m pip install --quiet --editable ".[plot]" torch==2.13.0 $(TEST_TOOLS) \
		cloudpickle optax stim
	touch $@
