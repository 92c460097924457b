PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

# NGSPICE=system keeps to the ngspice on PATH. Its threads would spin where the cores are shared.
NGSPICE ?= reference
ifeq ($(NGSPICE),reference)
WITH_NGSPICE := PATH="$(CURDIR)/build/ngspice/bin:$$PATH"
endif
WITH_NGSPICE += OMP_THREAD_LIMIT=1

.PHONY: demo test lint bench ngspice clean

demo: $(VENV)/core
	mkdir -p build/demo
	cd build/demo && ../../$(BIN)/mor example solar_cell --force
	$(BIN)/mor reduce build/demo/solar_cell.cir -o build/demo/small.cir --report build/demo/report.html
	$(BIN)/mor verify build/demo/solar_cell.cir build/demo/small.cir

test: $(VENV)/dev ngspice
	$(WITH_NGSPICE) $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/dev ngspice
	$(WITH_NGSPICE) $(BIN)/python -m benchmarks $(ARGS)

ngspice:
	@sh .ci/install-ngspice
ifeq ($(NGSPICE),reference)
	@sh .ci/unpack-ngspice build/ngspice
endif
	@$(WITH_NGSPICE) ngspice --version 2>&1 | grep -o 'ngspice-[0-9]*' || true

clean:
	rm -rf $(VENV) build *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

# The sources and, by a short run, the simulator are compiled once, rather than in every test process.
$(VENV)/dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	$(BIN)/python -m compileall -q mor_plugins netlist adapters
	mkdir -p build/warm
	cd build/warm && ../../$(BIN)/mor example index1_line --force
	$(BIN)/mor sim build/warm/index1_line.cir
	touch $@ $(VENV)/core
