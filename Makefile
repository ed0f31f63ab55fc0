PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNELS := $(wildcard $(addprefix src/wmlmc/_kernels/,*.pyx *.pxi */*.pyx */*.pxd */*.h))

.PHONY: demo test checked lint build clean

demo: build
	$(BIN)/python examples/demo.py

# Many tests start a Python, and the two workers' idle threads would spin on each other's cores.
test: $(VENV)/test.stamp
	$(BIN)/python -m compileall -q src
	OPENBLAS_NUM_THREADS=1 OMP_WAIT_POLICY=passive $(BIN)/python -m pytest -n 2 --dist worksteal

# Python leaks at exit by design, and its own allocator would hide an overrun of a small block.
# A sanitizer ends the process, so pytest must not capture what the C library prints.
checked: $(VENV)/test.stamp
	rm -rf build/sanitized
	CC=gcc CFLAGS=-fsanitize=address LDFLAGS=-fsanitize=address WMLMC_CHECKED=1 \
		WMLMC_BACKENDS=baseline $(BIN)/python -m pip install --quiet --no-deps --target build/sanitized .
	LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so.6)" \
		ASAN_OPTIONS=detect_leaks=0:malloc_context_size=0 PYTHONMALLOC=malloc \
		PYTHONPATH=build/sanitized OPENBLAS_NUM_THREADS=1 \
		$(BIN)/python -m pytest -q -n 2 --capture=sys tests/check_pairings.py

# cython-lint finds pycodestyle on PATH, and exits with 0 after skipping a file it cannot parse.
lint: $(VENV)/lint.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	findings=$$(PATH="$(abspath $(BIN)):$$PATH" cython-lint src 2>&1) && test -z "$$findings" \
		|| { echo "$$findings"; exit 1; }
	$(BIN)/mypy

build: $(VENV)/build.stamp

clean:
	rm -rf $(VENV) build src/*.egg-info src/wmlmc/_kernels/*.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --upgrade pip

$(VENV)/build.stamp: pyproject.toml setup.py $(KERNELS) | $(BIN)/python
	@echo "Compiling the kernels, which takes a minute or two"
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

# Asked for by name, pip adds an extra to the installed package without compiling it again.
$(VENV)/test.stamp $(VENV)/lint.stamp: $(VENV)/%.stamp: $(VENV)/build.stamp
	$(BIN)/python -m pip install --quiet "wmlmc[$*]"
	@touch $@
