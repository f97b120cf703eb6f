name: Test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # On Linux, pip would choose a CUDA build of several GB. The Makefile keeps the torch that it finds in .venv.
      - name: Install a CPU build of torch
        run: |
          python3 -m venv .venv
          pipx run uv pip install --python .venv/bin/python --torch-backend cpu --constraint constraints.txt torch
      - run: make test
