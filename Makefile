PYTHON ?= python3
EXTRAS ?= test
BIN := .venv/bin
# The install compiles nothing, so Python must be free to keep what it compiles on import.
unexport PYTHONDONTWRITEBYTECODE
# glibc would hand each freed tensor back to the kernel, and fault the next one in again.
KEEP_MEMORY := MALLOC_MMAP_THRESHOLD_=1000000000 MALLOC_TRIM_THRESHOLD_=1000000000

# tcmalloc, where it is installed, takes about a twentieth off the tests.
ALLOCATOR := $(addprefix LD_PRELOAD=,$(wildcard /usr/lib/$(shell uname -m)-*/libtcmalloc_minimal.so.4))
PIP_INSTALL := $(BIN)/python -m pip install --quiet --no-compile -c constraints.txt

.PHONY: install demo test lint pytest

install: .venv/installed

# pip takes the build of PyTorch that its settings name, and uv installs the rest far sooner.
# uv does not read those settings, so behind a private index it may fail, and pip takes over.
.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(PIP_INSTALL) --no-deps torch uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python -c constraints.txt -e ".[$(EXTRAS)]" \
		|| $(PIP_INSTALL) -e ".[$(EXTRAS)]"
	touch $@

demo: install
	$(BIN)/sgphp fit --config configs/case2.yaml

test: lint pytest

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

pytest: install
	OMP_NUM_THREADS=1 $(KEEP_MEMORY) $(ALLOCATOR) $(BIN)/pytest -n 2 --dist worksteal
