# Every target sets up what it needs, in a virtual environment under this folder.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
IBM := $(VENV)-ibm
TORCH := $(VENV)-torch
PLUGINS := $(VENV)-plugins
QISKIT1 := .venv-qiskit1
# Each test process gets one core; more threads would only contend for it.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
PYTEST := -m pytest -n auto --maxprocesses 4 --dist worksteal
TEST_TOOLS := hypothesis pytest pytest-xdist
AGAINST_UNCUT := $(addprefix tests/,execution measurements normalisation planning protocols qpd \
	random_circuits test_batches.py test_qnode.py test_random_graphs.py test_transform.py)
# Only the files that use a marker are collected, since others import what its environment lacks.
marked = -m $(1) $$(grep -rlE --include='test_*.py' 'mark\.$(1)' tests)

.PHONY: demo test test-slow test-devices test-ibm test-torch test-plugins lint tutorials docs \
	benchmarks install-check clean

demo: $(VENV)/.core
	$(BIN)/python tutorials/demo.py

test: $(VENV)/.dev
	$(ONE_THREAD) $(BIN)/python $(PYTEST) -m "not (slow or torch or plugins)"

test-slow: $(VENV)/.dev
	$(ONE_THREAD) $(BIN)/python $(PYTEST) $(call marked,slow)

# The checks against the uncut circuit again, with every circuit sent to its device.
test-devices: $(VENV)/.dev
	$(ONE_THREAD) $(BIN)/python $(PYTEST) -m "not torch" --on-devices $(AGAINST_UNCUT)

# The device on the current Qiskit and IBM client. `make test` has those of pennylane-qiskit.
test-ibm: $(IBM)/.installed
	$(ONE_THREAD) $(IBM)/bin/python $(PYTEST) tests/devices/qiskit

test-torch: $(TORCH)/.installed
	$(ONE_THREAD) $(TORCH)/bin/python $(PYTEST) $(call marked,torch)
	$(ONE_THREAD) $(TORCH)/bin/python $(PYTEST) $(call marked,torch) --on-devices

test-plugins: $(PLUGINS)/.installed
	$(ONE_THREAD) $(PLUGINS)/bin/python $(PYTEST) $(call marked,plugins)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

tutorials: $(VENV)/.dev
	ls tutorials/*.ipynb | $(ONE_THREAD) PATH="$(abspath $(BIN)):$$PATH" xargs -n 1 -P 2 jupyter execute

docs: $(VENV)/.dev
	$(BIN)/sphinx-build -W --keep-going -q -b html docs build/html

benchmarks: $(VENV)/.benchmarks $(QISKIT1)/.installed
	$(BIN)/python -m benchmarks

install-check:
	PYTHON=$(PYTHON) bash .ci/install-check

clean:
	rm -rf $(VENV) $(IBM) $(TORCH) $(PLUGINS) $(QISKIT1) build dist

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
	$(IBM)/bin/python -m pip install --quiet --editable ".[ibm]" $(TEST_TOOLS) stim
	touch $@

# qiskit-qubit-reuse, a peer in the benchmarks, does not run on Qiskit 2.
$(QISKIT1)/.installed:
	$(PYTHON) -m venv $(QISKIT1)
	$(QISKIT1)/bin/python -m pip install --quiet qiskit==1.0.2 qiskit-qubit-reuse==0.0.2
	touch $@

$(TORCH)/.installed: pyproject.toml
	$(PYTHON) -m venv $(TORCH)
	$(TORCH)/bin/python -m pip install --quiet --editable ".[plot,ibm]" torch==2.13.0 $(TEST_TOOLS) \
		cloudpickle optax stim
	touch $@

$(PLUGINS)/.installed: pyproject.toml
	$(PYTHON) -m venv $(PLUGINS)
	$(PLUGINS)/bin/python -m pip install --quiet --editable . $(TEST_TOOLS) \
		amazon-braket-pennylane-plugin==1.36.1 pennylane-cirq pennylane-qulacs qulacs \
		pennylane-lightning-kokkos==0.45.0
	touch $@
