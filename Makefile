PYTHON ?= python3
BIN := .venv/bin
# Python compiles just the modules that are used, once, which is far quicker than pip compiling all.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint pytest

demo: .venv/.installed
	$(BIN)/markcox demo --out demo

test: .venv/.installed-dev
	$(MAKE) --jobs 2 lint pytest

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@# mypy and import-linter must see flows/ as markcox.flows, so they get a copy laid out that way.
	rm -rf build/installed && mkdir -p build/installed
	cp -Rp markcox pyproject.toml build/installed && cp -Rp flows build/installed/markcox
	cd build/installed && ../../$(BIN)/mypy && ../../$(BIN)/lint-imports --no-cache

# Three workers keep two cores busy, because the tests of flows often wait for a server.
pytest: .venv/.installed-dev
	$(BIN)/pytest -n 3 --dist loadgroup --no-loadscope-reorder

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[dev]"
	touch $@ .venv/.installed
