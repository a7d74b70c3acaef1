PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TRACE ?= ../shared/data/azure-llm-trace-2023-conv.csv

.PHONY: demo test lint format bench

demo: $(VENV)/.package
	@$(BIN)/python examples/demo.py

test: lint
	$(BIN)/pytest -q -n 3

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

# token-throttle is measured too when PYTHON is 3.12 or newer.
bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.limiter
	$(BIN)/python -m benchmarks.operations
	if [ -f $(TRACE) ]; then $(BIN)/python benchmarks/fleet.py $(TRACE); else echo "No trace at $(TRACE): set TRACE."; fi

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: $(VENV)/.package
	$(BIN)/python -m pip install --quiet --editable ".[all]" --group $*
	touch $@
