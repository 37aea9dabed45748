PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile -c constraints.txt

# Byte-code is written on first use. Without it, every agent and worker compiles SciPy again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: help demo test bench lint format

help: ## List the targets
	@sed -n 's/^\([a-z]*\):.*## /make \1: /p' Makefile

demo: .venv/.runtime ## Watch a simulated structure until its alert fires
	@$(BIN)/betawatch demo

test: .venv/.dev ## Run the tests
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --dist worksteal -ra

bench: .venv/.dev ## Measure speed and memory, and write the table in docs/performance.md
	$(INSTALL) --editable '.[bench]'
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.speed

lint: .venv/.dev ## Check style, types and the direction of imports
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

format: .venv/.dev ## Mend style
	$(BIN)/ruff check --fix-only
	$(BIN)/ruff format

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("betawatch needs Python 3.11 or later. Name one: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable .
	@touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable '.[dev]'
	@touch $@ .venv/.runtime
