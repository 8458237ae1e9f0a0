# PYTHON chooses the interpreter, VENV the environment's folder, and JAX the requirement on JAX.
PYTHON ?= python3
VENV ?= .venv
JAX ?= jax
BIN = $(VENV)/bin

.PHONY: demo test lint bench notebooks clean

demo: $(VENV)/.examples
	$(BIN)/python examples/train_digits.py

test: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python jaxnsd

# For example: make bench ARGS="clarke --quick --device gpu"
bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks $(ARGS)

# Runs the notebooks. ARGS=--write stores their outputs.
notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/run.py $(ARGS)

clean:
	rm -rf $(VENV) benchmarks/results

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxnsd needs Python 3.11 or later: set PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.examples $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --upgrade "$(JAX)" -e ".[$*]"
	touch $@
