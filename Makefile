PYTHON ?= python3
BIN := .venv/bin
# Most modules of the dependencies are never imported, so Python is left to compile those that are.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt

# ArviZ 1 needs Python 3.12.
NEWEST_PYTHON ?= python3.12
OLDEST := 'torch==2.9.*' 'arviz==0.20.*' 'matplotlib==3.8.*' 'pandas==2.2.*' 'ziglang==0.14.*'
NEWEST := torch 'arviz>=1'

.PHONY: run quick test lint docs wheel bench gpu versions oldest newest

run: .venv/installed
	$(BIN)/tamed-torch sample --config configs/sample_quartic.yaml
	$(BIN)/tamed-torch compare --config configs/compare_cubic.yaml

quick: lint
	$(BIN)/pytest --numprocesses 2 --dist worksteal --quiet @tests/quick.txt

test: lint docs wheel
	$(BIN)/pytest --numprocesses 2 --dist worksteal --quiet @tests/slow.txt

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual, in site/. MkDocs looks for ruff on the PATH, to lay out long signatures.
docs: .venv/installed-dev
	NO_MKDOCS_2_WARNING=1 PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build

wheel: .venv/installed-dev
	bash .ci/check-wheel

bench: .venv/installed-bench
	$(BIN)/python -m experiments.benchmarks

gpu: .venv/installed-dev .venv/installed-bench-cuda
	$(BIN)/tamed-torch simulate --device cuda
	$(BIN)/pytest -m cuda
	$(BIN)/python -m experiments.benchmarks --device cuda

# The whole suite at both ends of the supported versions. Each takes a CUDA build of torch, of several GB, with its NVRTC.
versions: oldest newest

oldest newest: %: .venv-%/installed
	.venv-$@/bin/pytest --numprocesses 2 --dist worksteal --quiet

.venv-oldest/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet $(OLDEST) --editable '.[dev]'
	touch $@

.venv-newest/installed: pyproject.toml
	$(NEWEST_PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --upgrade $(NEWEST) --editable '.[dev]'
	touch $@

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) torch
	$(INSTALL) --editable .
	touch $@

.venv/installed-%: .venv/installed
	$(INSTALL) --editable '.[$*]'
	touch $@
