PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
CHAPTERS ?= $(filter-out book/assignments/% book/classroom/%,$(wildcard book/*/*.ipynb))
PYTEST := PYTHONSTARTUP="$(CURDIR)/tests/kernel_start.py" $(BIN)/pytest -n auto --maxprocesses 4
BENCHMARKS ?= speed changing robust bounded networks logs reruns grading

# The matrices are small, and tests run in parallel: threads would only compete.
export OMP_NUM_THREADS ?= 1
export OPENBLAS_NUM_THREADS ?= 1
export JUPYTER_PREFER_ENV_PATH := 1
# Kernels that start side by side must not compete for TCP ports.
export JUPYTER_DEFAULT_PROVISIONER_NAME := affine-sls

.PHONY: book test test-slow lint refresh benchmark pins clean supported-python

book: $(READY)
	$(BIN)/affine-sls book

test: lint
	$(PYTEST) --dist loadscope --nbval $(CHAPTERS)
	$(PYTEST) --dist worksteal -m "not slow"

# Its browser tests read the site that `make book` built, and skip without one.
test-slow: $(READY)
	$(PYTEST) --dist worksteal -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

refresh: $(READY)
	$(BIN)/python tools/refresh.py $(CHAPTERS)
	$(BIN)/python tools/student_versions.py

benchmark: $(READY)
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[benchmark]"
	cd tests && for name in $(BENCHMARKS); do ../$(BIN)/python -m benchmarks.$$name || exit 1; done

# Rewrites constraints.txt. UPGRADE=--upgrade moves every pin to its newest release.
pins:
	$(PYTHON) tools/pins.py $(UPGRADE)

clean:
	rm -rf _build

supported-python:
	@$(PYTHON) tools/environment.py check

# After the bar, the check runs every time but does not cause another install.
$(READY): pyproject.toml constraints.txt | supported-python
	$(PYTHON) tools/environment.py install
	touch $@
