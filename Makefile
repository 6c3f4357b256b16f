PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
# TensorRT-RTX builds engines without a GPU, on x86-64 only.
TRT = $(if $(filter Linux-x86_64,$(shell uname -s)-$(shell uname -m)),trt-rtx,dev)

.PHONY: demo test test-slow lint lint-c install wheels

demo: $(VENV)/installed
	$(BIN)/calad-edge demo

test: install
	$(BIN)/python -m pytest -m "not slow" -n 3 --dist loadfile

test-slow: install
	$(BIN)/python -m pytest -m slow -n 3 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# calad-runtime with its core, for each platform that runtime/hatch_build.py lists.
PLATFORMS ?= manylinux_2_17_x86_64 manylinux_2_17_aarch64 win_amd64 macosx_11_0_arm64 macosx_11_0_x86_64
DIST ?= dist

wheels: install
	for platform in $(PLATFORMS); do \
	    CALAD_PLATFORM=$$platform $(BIN)/python -m build --wheel --no-isolation --outdir $(DIST) runtime || exit; \
	done

C_FILES = $(wildcard runtime/c/*.[ch] benchmarks/*.c examples/*/*.c examples/*/*.cpp tests/c/*.c)

lint-c:
	clang-format --dry-run --Werror $(C_FILES)
	clang-tidy --quiet $(filter-out %/example.c,$(wildcard runtime/c/*.c)) -- -std=c99

install: $(VENV)/installed-dev

$(VENV)/installed: pyproject.toml constraints.txt $(wildcard runtime/c/*.[ch])
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) -e .
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(INSTALL) -e ".[dev,$(TRT)]"
	$(INSTALL) --upgrade --no-warn-conflicts --target $(VENV)/sparkplug-peer pysparkplug==0.6.1 # it needs an older paho
	touch $@
