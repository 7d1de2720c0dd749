PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo quick test lint docs oldest clients platforms

demo: .venv/.base
	$(BIN)/ndmapf demo

# The env, most of the planners, and the recorded episodes of every method.
quick: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/pytest -q -n 2 -m "not slow"

test: lint .venv/.dev
	$(BIN)/pytest -n 2

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.docs
	$(BIN)/python docs/build_site.py

# The tests, on the oldest versions that pyproject.toml admits. It needs Python 3.11.
# PettingZoo stays at the first version with ids; AgileRL's example runs on the one before.
oldest:
	$(PYTHON) -m venv build/oldest
	sed -nE '/^dependencies/,/^dev/p' pyproject.toml | grep -v sys_platform \
		| grep -oE '[a-z0-9-]+(\[[a-z]+\])?>=[0-9.]+' \
		| sed 's/>=/==/; s/pettingzoo==.*/pettingzoo==1.27.0/' > build/oldest.txt
	build/oldest/bin/python -m pip install -q -r build/oldest.txt -e ".[dev]"
	build/oldest/bin/pytest -n 2

# A smoke test on Python 3.14, on Windows under Wine, and on aarch64 under QEMU. The script lists what it needs.
platforms: .venv/.base
	tests/platforms/run.sh

# The examples for other RL libraries. Their pins clash, so each has a venv of its own.
clients: client-tianshou client-benchmarl client-minari client-agilerl client-pogema

NEEDS_tianshou := tianshou==2.1.0 torch==2.13.0
NEEDS_benchmarl := benchmarl==1.5.2 torch==2.13.0
NEEDS_minari := "minari[create,hdf5]==0.5.4"
NEEDS_agilerl := agilerl==2.58.0 peft torch==2.13.0  # It imports peft, but does not ask for it.

# POGEMA's pins clash with ndmapf's own, so the two talk through a pipe.
client-pogema: .venv/.base
	$(PYTHON) -m venv build/pogema
	build/pogema/bin/python -m pip install -q pogema==1.4.0 pettingzoo
	$(BIN)/python examples/clients/with_pogema.py build/pogema/bin/python

client-%:
	$(PYTHON) -m venv build/$*
	build/$*/bin/python -m pip install -q $(NEEDS_$*) -e .
	build/$*/bin/python examples/clients/with_$*.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e .
	touch $@

.venv/.docs: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[docs]"
	touch $@ .venv/.base

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[dev]"
	touch $@ .venv/.base
