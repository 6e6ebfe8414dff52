PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
KUBERNETES = .venv-kubernetes
SEAWEED = .venv-seaweed
# The test and the benchmark of a bucket need this S3 server, and root.
export PATH := $(PATH):$(abspath $(SEAWEED))/bin
# uv is much quicker, but does not read pip's configuration, so pip is the fallback.
install = { $(BIN)/python -m pip install -q uv && $(BIN)/uv pip install -q --compile-bytecode --python $(1) $(2); } \
	|| $(1) -m pip install -q $(2)

.PHONY: s3-server demo test test-kubernetes test-lowest lint notebooks benchmarks paper
.SECONDARY:

demo: $(VENV)/installed
	$(BIN)/dtsright demo

test: $(VENV)/installed-test
	$(BIN)/pytest -n auto --maxprocesses 4 $(ARGS)

# Needs root, nftables and micromamba. Each test has a namespace, and they all run at once, as they mostly wait.
test-kubernetes: $(VENV)/installed-rig $(KUBERNETES)/installed
	PATH="$(abspath $(BIN)):$(abspath $(KUBERNETES))/bin:$$PATH" tests/deploy/rig/with-kubernetes.sh \
		pytest -n 9 tests/deploy/test_kubernetes.py $(ARGS)

s3-server: $(SEAWEED)/installed

# With the oldest version of each dependency that pyproject.toml allows.
test-lowest: .venv-lowest/installed-lowest
	.venv-lowest/bin/pytest $(ARGS)

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# With OUT=notebooks and DTSRIGHT_DATA set, this renews the committed outputs.
notebooks: $(VENV)/installed-notebooks
	$(BIN)/python notebooks/run.py $(or $(OUT),build/notebooks)

benchmarks: $(VENV)/installed-benchmarks .venv-adelie/installed-adelie
	for name in $(or $(NAMES),biobank growth decoding bucket association qtl families coordinator ancestry scoring measures borrowing genotypes polygenic tails responses selection accuracy real_data passes speed scale faults convert); do \
		$(BIN)/python -m benchmarks.$$name $(ARGS) || exit; \
	done

paper: $(VENV)/installed-benchmarks
	$(BIN)/python -m benchmarks.paper $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(call install,$(BIN)/python,-e .)
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(call install,$(BIN)/python,-e ".[$*]")
	touch $@

.venv-lowest/installed-lowest: pyproject.toml $(VENV)/installed-test
	$(PYTHON) -m venv --clear .venv-lowest
	$(BIN)/uv pip install -q --python .venv-lowest/bin/python --resolution lowest-direct -e ".[all]"
	$(BIN)/uv pip install -q --python .venv-lowest/bin/python bed-reader hypothesis openpyxl polars pytest
	touch $@

$(KUBERNETES)/installed:
	@command -v micromamba >/dev/null || { echo "Install micromamba, which fetches Kubernetes' programs." >&2; exit 1; }
	micromamba create -q -y -p $(abspath $(KUBERNETES)) --override-channels -c conda-forge \
		kubernetes-server=1.34 kubernetes-client=1.34 kubernetes-helm etcd
	touch $@

$(SEAWEED)/installed:
	@command -v micromamba >/dev/null || { echo "Install micromamba, which fetches the S3 server." >&2; exit 1; }
	micromamba create -q -y -p $(abspath $(SEAWEED)) --override-channels -c conda-forge seaweedfs=4.18
	touch $@

# adelie needs NumPy 1, so it has an environment of its own.
.venv-adelie/installed-adelie: | $(BIN)/python
	$(PYTHON) -m venv .venv-adelie
	$(call install,.venv-adelie/bin/python,adelie)
	touch $@
