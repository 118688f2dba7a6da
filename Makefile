PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 --dist worksteal

.PHONY: demo test test-gpu test-slow lint docs bench-env

demo: $(VENV)/has-library  ## Race the paper's three methods and the one with nothing to tune
	$(BIN)/mirrorjax benchmark --methods eg geg dmd spectral

test: $(VENV)/has-test  ## The quick tests
	$(PYTEST)

# JAX for a GPU depends on the machine's driver, so this one uses the Python that you have set up.
test-gpu:  ## The quick tests on a GPU. First: pip install "jax[cuda13]" -e ".[test]"
	$(PYTHON) -m pytest --gpu --numprocesses auto --maxprocesses 16 --dist worksteal

test-slow: $(VENV)/has-test $(VENV)/has-bench $(VENV)/has-notebooks  ## All other tests
	$(PYTEST) -m slow

lint: $(VENV)/has-test $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-docs  ## The manual, in site/
	$(BIN)/mkdocs build --strict

bench-env: $(VENV)/has-bench

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-library: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
