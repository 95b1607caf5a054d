PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv/lowest
# Between them, these call every direct dependency.
SHORT_SET := tests/io tests/cli/test_help.py tests/report/test_page.py \
	tests/campaign/test_cluster_files.py tests/campaign/test_security.py \
	tests/store/test_released_formats.py

.PHONY: demo docs test test-docs test-lowest test-slurm lint

demo: .venv/.demo
	$(BIN)/hpcdeblur demo

docs: .venv/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs
	@echo "Open build/docs/index.html."

test: .venv/.test
	$(BIN)/pytest -n 2 --dist loadfile -m "not slurm and not docs"
	@echo "Real SLURM jobs are under 'make test-slurm', and the manual's examples under 'make test-docs'."

test-docs: .venv/.test
	$(BIN)/pytest -m docs

test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest $(SHORT_SET)

# These mostly wait, so more run at once than there are cores.
test-slurm: .venv/.test
	$(BIN)/pytest -n 4 --maxschedchunk 1 -m slurm tests/slurm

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

.venv/.docs .venv/.test .venv/.lint: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[formats,$*]'
	touch $@

# uv resolves these old releases several times faster than pip.
$(LOWEST)/.installed: pyproject.toml .ci/lowest.py | $(BIN)/python
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py > $(LOWEST)/pins.txt
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) -r $(LOWEST)/pins.txt --editable '.[test]'
	touch $@
