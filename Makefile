# `make demo` and `make test` each do all their own set-up, inside .venv.
PYTHON ?= python3
NEWEST_PYTHON ?= python3.14
BIN := .venv/bin
# Modules are byte-compiled as they are first used, which is quicker than all of them at install.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-cuda test-newest test-oldest test-recordings test-slow test-triton triton-oldest triton-newest lint

demo: .venv/.core
	$(BIN)/torch-hosst demo --out out
	@echo "The command is $(BIN)/torch-hosst, and the manual begins at docs/first-steps.md."

# Two workers with a thread each: the tests are many and small.
WORKERS := -q -n 2 --dist worksteal

test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest $(WORKERS) -m "not slow and not recordings"

# Graph compilers, training, many draws and fresh processes.
# Triton's compiler has its own target.
test-slow: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest $(WORKERS) -m "slow and not recordings" -k "not sm_80"

# The notebooks, and the tests on the recordings under TORCH_HOSST_DATA; see docs/data.md.
test-recordings: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest $(WORKERS) -m recordings

# With the packages that $(PYTHON) has, and nothing installed. Compiling takes most of the time.
test-cuda:
	OMP_NUM_THREADS=1 $(PYTHON) -m pytest -q -n auto --maxprocesses 8 --dist worksteal -m cuda

# The whole suite, with every dependency at its lower bound.
test-oldest: .venv-oldest/.dev
	OMP_NUM_THREADS=1 .venv-oldest/bin/pytest $(WORKERS)

# The same with the newest Python that torch supports, and the newest release of everything.
test-newest:
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/pip install --no-compile -q --upgrade --upgrade-strategy eager -e ".[dev]"
	OMP_NUM_THREADS=1 .venv-newest/bin/pytest $(WORKERS)

# The GPU kernels must compile with torch 2.8's Triton and with the newest; no GPU is needed.
test-triton: triton-oldest triton-newest

triton-oldest: RELEASE := ==3.4.0
triton-oldest triton-newest: .venv/.dev
	$(BIN)/pip install -q --no-compile --no-deps --upgrade --target .venv/$@ triton$(RELEASE)
	PYTHONPATH=.venv/$@ $(BIN)/pytest -q tests/kernels/test_triton.py -k sm_80

# The manual and the API reference, as a site in build/docs.
docs: .venv/.dev
	$(BIN)/sphinx-build -q -E -W --keep-going docs build/docs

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
