PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test oldest

demo: .venv/.base
	$(BIN)/ndmapf demo

test: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2

# The tests, on the oldest versions that pyproject.toml admits. It needs Python 3.11.
oldest:
	$(PYTHON) -m venv build/oldest
	sed -nE '/^dependencies/,/^dev/p' pyproject.toml | grep -oE '[a-z0-9-]+(\[[a-z]+\])?>=[0-9.]+' \
		| sed 's/>=/==/' > build/oldest.txt
	build/oldest/bin/python -m pip install -q -r build/oldest.txt -e ".[dev]"
	build/oldest/bin/pytest -n 2

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[dev]"
	touch $@ .venv/.base
