# Every target sets up what it needs in .venv. Only Python 3.10 or later and make are assumed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= $(VENV)/lowest
IMAGE ?= exact-grappa
SUITE := -n auto --maxprocesses 4 --dist worksteal -m "not integration and not install"
# Gadgetron starts gadgets with the first `python` on its PATH.
export PATH := $(abspath $(BIN)):$(PATH)

.PHONY: demo test test-lowest integration test-install lint docs benchmark openrecon clean

demo: $(VENV)/has-package
	$(BIN)/exact-grappa demo --out demo --force

test: $(VENV)/has-test
	$(BIN)/pytest $(SUITE)

test-lowest: $(LOWEST)/has-lowest
	PATH="$(abspath $(LOWEST))/bin:$$PATH" PYTHONPATH="$(abspath gadgets)" pytest $(SUITE)

integration: $(VENV)/has-test
	$(BIN)/pytest -m integration

test-install: $(VENV)/has-test
	$(BIN)/pytest -m install

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

benchmark: $(VENV)/has-benchmark
	$(BIN)/python -u -m benchmarks $(ARGS)

# Needs only Docker. Builds the server as $(IMAGE), and from that $(IMAGE)-openrecon.
openrecon: export DOCKER_DEFAULT_PLATFORM ?= linux/amd64
openrecon:
	docker build $(BASE_IMAGE:%=--build-arg BASE_IMAGE=%) --tag $(IMAGE) .
	label=$$(docker run --rm --entrypoint python $(IMAGE) -m exact_grappa.hosts.openrecon) && \
	  docker build --build-arg SERVER_IMAGE=$(IMAGE) --label "$$label" --tag $(IMAGE)-openrecon \
	  - < Dockerfile.openrecon

clean:
	rm -rf $(VENV) build dist demo

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet "pip>=23.1"

$(VENV)/has-package: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

# The lowest versions that pyproject.toml allows, of those that have a wheel for this Python.
$(LOWEST)/has-lowest: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/pip install --quiet uv
	UV_SYSTEM_CERTS=1 $(LOWEST)/bin/uv pip install --quiet --python $(LOWEST)/bin/python \
	  --resolution lowest-direct --only-binary h5py,matplotlib,numpy,psutil,pywavelets,scipy \
	  --compile-bytecode --requirements pyproject.toml --extra test
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	$(BIN)/python -m compileall -q gadgets
	touch $@
