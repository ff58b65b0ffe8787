PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test test-long test-cluster test-kubernetes lint bench faults drive-test generate constraints clean

demo: .venv/.product .venv/.kernels  ## e.g. make demo ARGS="luxembourg --speed 5"
	$(BIN)/bupu demo $(ARGS)

test: .venv/.dev .venv/.kernels  ## e.g. make test ARGS="-k engine"
	$(BIN)/python -m pytest --numprocesses 2 --dist worksteal -m "not cluster and not long and not kubernetes" $(ARGS)

test-long: .venv/.dev .venv/.kernels  ## crashes, the real cities, studies, the bridge and the page
	$(BIN)/python -m pytest --numprocesses 3 --dist worksteal -m long $(ARGS)

test-cluster: .venv/.dev .venv/.kernels  ## what administrators and failures do to a Kafka cluster
	$(BIN)/python -m pytest --numprocesses 3 --dist loadfile -m cluster $(ARGS)

test-kubernetes: .venv/.dev .venv/.kernels  ## needs micromamba, to install Kubernetes; and root for the real nodes
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder -m kubernetes $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.dev .venv/.kernels  ## an hour; ARGS="--only soak" for the long run
	$(BIN)/python -m benchmarks.bench $(ARGS)

faults: .venv/.dev .venv/.kernels  ## the real cities under crashes; some minutes
	$(BIN)/python -m benchmarks.faults $(ARGS)

drive-test: .venv/.dev .venv/.kernels  ## availability as vehicles see it; half an hour on a quiet machine
	$(BIN)/python -m benchmarks.drive $(ARGS)

generate: .venv/.dev
	$(BIN)/python -m docs.generate

constraints:  ## pin the newest versions that pyproject.toml allows
	rm -rf .cache/pins && $(PYTHON) -m venv .cache/pins
	.cache/pins/bin/python -m pip install --quiet --editable ".[dev]"
	.cache/pins/bin/python -m pip list --format freeze --exclude bupu --exclude pip --exclude setuptools > constraints.txt

clean:  ## also drops the compiled kernels
	find . -name __pycache__ -not -path "./.venv/*" -not -path "./.cache/*" -prune -exec rm -r {} +

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "bupu needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv .venv

# Numba notices a change to a kernel's own file only, not to a kernel that it calls.
.venv/.kernels: $(shell grep -rl --include='*.py' kernel controller) | $(BIN)/python
	find controller -name '*.nb[ic]' -delete
	touch $@

.venv/.product: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[dev]"
	$(BIN)/python -m compileall -q */bupu_*  # tests start hundreds of processes, which may not write bytecode
	touch $@ .venv/.product
