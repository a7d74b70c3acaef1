PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
DATA ?= ../shared/data
TRACE ?= $(DATA)/azure-llm-trace-2023-conv.csv
HEADERS ?= $(DATA)/limit-headers.jsonl.gz
SECONDS ?= 60

.PHONY: demo test test-faults test-simulation simulate test-browser test-install test-frameworks lint format bench

demo: $(VENV)/.demo
	@$(BIN)/python examples/demo.py

# Tests start hundreds of processes, and where bytecode is not written each would compile the package.
test: lint
	$(BIN)/python -m compileall -q src
	$(BIN)/pytest -q -n 3 --dist worksteal -m "not browser and not install and not frameworks" --ignore tests/simulation --ignore tests/faults

test-faults: $(VENV)/.dev
	$(BIN)/pytest -q -n 3 --dist worksteal tests/faults

test-simulation: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 tests/simulation
	$(BIN)/python -m tests.simulation --runs 300

simulate: $(VENV)/.dev
	$(BIN)/python -m tests.simulation $(if $(SEED),--seed $(SEED) --trace,--seconds $(SECONDS))

test-browser: $(VENV)/.dev
	command -v chromium || (apt-get update -qq && apt-get install -qqy chromium) || $(BIN)/playwright install chromium
	$(BIN)/pytest -q -m browser

test-install: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 -m install

# The frameworks pin versions of their own, so they get another environment.
test-frameworks:
	$(MAKE) VENV=$(VENV)-frameworks $(VENV)-frameworks/.frameworks
	$(VENV)-frameworks/bin/pytest -q -n 2 -m frameworks tests/frameworks

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

format: $(VENV)/.dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

# token-throttle is measured too when PYTHON is 3.12 or newer, and ccusage when CCUSAGE is its path.
bench: $(VENV)/.bench
	$(BIN)/python -m compileall -q src
	$(BIN)/python -m benchmarks.limiter
	$(BIN)/python -m benchmarks.crowd
	$(BIN)/python -m benchmarks.operations
	$(BIN)/python -m benchmarks.sharing
	$(BIN)/python -m benchmarks.telemetry
	$(BIN)/python -m benchmarks.wrapper $(wildcard $(DATA)/provider-exchanges.jsonl.gz)
	$(BIN)/python -m benchmarks.instrument
	$(BIN)/python -m benchmarks.learning
	$(if $(wildcard $(HEADERS)),$(BIN)/python -m benchmarks.recorded_limits $(HEADERS))
	$(if $(wildcard $(DATA)/provider-exchanges.jsonl.gz),$(BIN)/python -m benchmarks.stated_costs $(DATA)/provider-exchanges.jsonl.gz)
	$(BIN)/python -m benchmarks.logs $(CCUSAGE)
	$(BIN)/python -m benchmarks.accounting
ifeq ($(wildcard $(TRACE)),)
	@echo "No trace at $(TRACE): set TRACE to run the fleet benchmarks."
else
	$(BIN)/python benchmarks/fleet.py $(TRACE)
	$(BIN)/python -m benchmarks.sdk_fleet $(TRACE)
	$(MAKE) VENV=$(VENV)-frameworks $(VENV)-frameworks/.frameworks
	$(VENV)-frameworks/bin/python -m benchmarks.pools $(TRACE)
endif

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.demo: $(VENV)/.package
	$(BIN)/python -m pip install --quiet --group demo
	touch $@

$(VENV)/.dev $(VENV)/.bench $(VENV)/.frameworks: $(VENV)/.%: $(VENV)/.package
	$(BIN)/python -m pip install --quiet --editable ".[all]" --group $*
	touch $@
