# `make demo` and `make test` each do all their own set-up, inside .venv.
PYTHON ?= python3
BIN := .venv/bin
# Modules are byte-compiled as they are first used, which is quicker than all of them at install.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-oldest test-triton lint

demo: .venv/.core
	$(BIN)/torch-hosst demo --out out

# Two workers with a thread each: the tests are many and small.
test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

# The suite again, with every dependency at its lower bound.
test-oldest: .venv-oldest/.dev
	OMP_NUM_THREADS=1 .venv-oldest/bin/pytest -q -n 2 --dist worksteal

# The GPU kernels must compile with torch 2.8's Triton and with the newest; no GPU is needed.
test-triton: .venv/.dev
	$(BIN)/pip install -q --no-compile --no-deps --upgrade --target .venv/triton-oldest triton==3.4.0
	$(BIN)/pip install -q --no-compile --no-deps --upgrade --target .venv/triton-newest triton
	for which in oldest newest; do \
	  PYTHONPATH=.venv/triton-$$which $(BIN)/pytest -q tests/test_triton.py -k compile || exit; \
	done

# The API reference, from the docstrings.
docs: .venv/.dev
	$(BIN)/python docs/reference.py build/docs

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --no-compile -e .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --no-compile -q -e ".[dev]"
	touch $@ .venv/.core

.venv-oldest/.dev: pyproject.toml .ci/oldest.txt
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install --no-compile -q -c .ci/oldest.txt -e ".[dev]"
	touch $@
