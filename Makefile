PYTHON ?= python3
BIN := .venv/bin
SPHINX_FLAGS := --quiet --fail-on-warning --conf-dir docs

.PHONY: run check test lint docs bench soak explore
# Two installs into .venv must not run at once.
.NOTPARALLEL:

run: .venv/.run
	$(BIN)/cellfree run $(ARGS)

check: lint
	$(BIN)/pytest --quick --quiet -n 2 --dist loadfile $(ARGS)

test: .venv/.test
	$(BIN)/pytest -n 4 --dist loadfile $(ARGS)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Always from nothing, since Sphinx does not repeat the warnings of a page that has not changed.
docs: .venv/.docs
	rm -rf build/docs build/doctrees
	$(BIN)/sphinx-build $(SPHINX_FLAGS) --doctree-dir build/doctrees $(ARGS) . build/docs
	@echo "Open build/docs/index.html"

bench: .venv/.test
	$(BIN)/python -m benchmarks $(ARGS)

soak: .venv/.run
	$(BIN)/python -m benchmarks.soak $(ARGS)

explore: .venv/.run
	$(BIN)/cellfree explore --schedules 10000 $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or newer is needed. Name one with: make PYTHON=python3.12"; exit 1; }
	$(PYTHON) -m venv .venv

.venv/.run: EXTRAS :=
.venv/.test: EXTRAS := [test]
.venv/.lint: EXTRAS := [test,lint]
.venv/.docs: EXTRAS := [docs]
.venv/.run .venv/.test .venv/.lint .venv/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.$(EXTRAS)'
	@touch $@
