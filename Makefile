PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slurm lint

demo: .venv/.demo
	$(BIN)/hpcdeblur demo

test: .venv/.test
	$(BIN)/pytest -n 2 --dist loadfile -m "not slurm"
	@echo "Skipped the tests that run real SLURM jobs: they are under 'make test-slurm'."

test-slurm: .venv/.test
	$(BIN)/pytest -n 2 -m slurm tests/slurm

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[formats]'
	touch $@

.venv/.test .venv/.lint: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[formats,$*]'
	touch $@
