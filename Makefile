# Every target does its own set-up. It needs only Python 3.11 and make.
PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN := .venv/bin
UV_VERSION := 0.13.15
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python

# A server that the environment names is not installed.
kafka_tools = $(if $(1),,java mvn)
influx_tools = $(if $(1),,influxd)

# Torch with CUDA is four fifths of a full install, and on a CPU only training loads it.
TORCH_LINES := '^(torch|triton|nvidia-|cuda-)'
HAS_GPU := $(shell nvidia-smi -L 2>/dev/null | grep -m 1 GPU)
RUNTIME := .venv/installed .venv/kernels $(if $(HAS_GPU),.venv/installed-torch)

.PHONY: demo test pytest compiled test-compose chaos lint stack stress torch server-tools tools lock

## The whole twin in one process. Pass flags as ARGS="--grid ieee118".
demo: $(RUNTIME)
	$(BIN)/gridtwin demo $(ARGS)

## Every check and every test, side by side. Pass pytest's flags as ARGS="-k aligner".
test:
	@$(MAKE) --no-print-directory --jobs 3 lint pytest

pytest: compiled tools
	$(BIN)/pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder $(ARGS)

# Or else the tests' many processes would each compile the same.
compiled: .venv/installed-dev .venv/kernels
	$(BIN)/python -m compileall -q src infra
	$(BIN)/gridtwin evaluate --snapshots 1 --device cpu --output .venv/compiled --overwrite \
		--estimator guided --estimator gat --estimator robust --estimator wls-approx > /dev/null

## The long failure and soak tests, which `test` leaves out.
chaos: .venv/installed-dev .venv/kernels tools
	$(BIN)/pytest -m chaos $(ARGS)

## Build the images, and drive docker-compose.yml on the Docker engine that is there.
test-compose: .venv/installed-dev
	$(BIN)/pytest -m compose $(ARGS)

## Add torch, for `train` and for a GPU. Where there is one, the other targets do so themselves.
torch: .venv/installed-torch

lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

## The test-bed of docker-compose.yml, without Docker.
stack: .venv/installed-dev .venv/kernels server-tools
	$(BIN)/python -m infra.stack

## `gridtwin stress` on servers of its own. Pass flags as ARGS="--grid activsg2000 --start 30".
stress: $(RUNTIME) server-tools
	@$(BIN)/python -m infra.stress $(ARGS)

# numba keeps a compiled function for as long as its own file is unchanged, whatever it calls.
.venv/kernels: $(wildcard src/gridtwin/model/*/*.py) | $(BIN)/uv
	@find src -name '*.nb[ic]' -delete && touch $@

server-tools:
	@infra/install-tools.sh $(call kafka_tools,$(GRIDTWIN_KAFKA_SERVERS)) \
		$(call influx_tools,$(GRIDTWIN_INFLUX_URL))

tools:
	@infra/install-tools.sh chromium tshark openssl \
		$(call kafka_tools,$(GRIDTWIN_TEST_KAFKA)) $(call influx_tools,$(GRIDTWIN_TEST_INFLUX))

## Pin what pyproject.toml asks for, keeping the present pins. ARGS=--upgrade moves them.
lock: $(BIN)/uv
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
		pyproject.toml --all-extras --output-file requirements-dev.lock $(ARGS)
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
		pyproject.toml --extra dynamics --constraint requirements-dev.lock \
		--output-file requirements.lock

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "gridtwin needs Python 3.11 or later. Name it: make PYTHON=/path/to/python"; exit 2; }
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv==$(UV_VERSION)

.venv/installed: requirements.lock pyproject.toml | $(BIN)/uv
	@echo "Installing gridtwin into .venv. The first time, that takes a minute or two."
	grep -vE $(TORCH_LINES) requirements.lock > .venv/without-torch.txt
	$(INSTALL) --no-deps --requirement .venv/without-torch.txt --editable .
	@touch $@

.venv/installed-torch: requirements.lock pyproject.toml | .venv/installed
	$(INSTALL) --constraint requirements.lock --editable '.[dynamics]'
	@touch $@

.venv/installed-dev: requirements-dev.lock pyproject.toml | .venv/installed
	$(INSTALL) --constraint requirements-dev.lock --editable '.[dev,bench,dynamics]'
	@touch $@
