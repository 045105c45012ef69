PYTHON ?= python3
EXTRAS ?= test
BIN := .venv/bin
# Compiling only what is imported, once, saves a minute over compiling all that is installed.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --no-compile -c constraints.txt -e ".[$(EXTRAS)]"
	touch $@

demo: install
	$(BIN)/sgphp fit --config configs/case2.yaml

test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist worksteal
