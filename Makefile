PYTHON ?= python3
EXTRAS ?= test
BIN := .venv/bin
# The install compiles nothing, so Python must be free to keep what it compiles on import.
unexport PYTHONDONTWRITEBYTECODE
# glibc would hand each freed tensor back to the kernel, and fault the next one in again.
KEEP_MEMORY := MALLOC_MMAP_THRESHOLD_=1000000000 MALLOC_TRIM_THRESHOLD_=1000000000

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
	OMP_NUM_THREADS=1 $(KEEP_MEMORY) $(BIN)/pytest -n 2 --dist worksteal
