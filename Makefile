PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: run test lint wheel bench gpu

run: .venv/installed
	$(BIN)/tamed-torch sample --config configs/sample_quartic.yaml
	$(BIN)/tamed-torch compare --config configs/compare_cubic.yaml

test: lint wheel
	$(BIN)/pytest --numprocesses 2 --dist worksteal --quiet

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel: .venv/installed-dev
	bash .ci/check-wheel

bench: .venv/installed-bench
	$(BIN)/python -m experiments.benchmarks

gpu: .venv/installed-dev .venv/installed-bench-cuda
	$(BIN)/tamed-torch simulate --device cuda
	$(BIN)/pytest -m cuda
	$(BIN)/python -m experiments.benchmarks --device cuda

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) torch
	$(INSTALL) --editable .
	touch $@

.venv/installed-%: .venv/installed
	$(INSTALL) --editable '.[$*]'
	touch $@
