# `make demo` and `make test` each do all their own set-up, inside .venv.
PYTHON ?= python3
BIN := .venv/bin
# Modules are byte-compiled as they are first used, which is quicker than all of them at install.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint

demo: .venv/.core
	$(BIN)/torch-hosst demo --out out

# Two workers with a thread each: the tests are many and small.
test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist worksteal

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
