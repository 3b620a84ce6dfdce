PYTHON ?= python3
LIVE ?= 127.0.0.1:7448
BIN := .venv/bin
# One BLAS thread: the matrices are small, and tests run side by side.
export OPENBLAS_NUM_THREADS := 1

.PHONY: install demo live test test-slow test-browser test-docker test-wheel lint bench

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[dev,dask]'
	$(BIN)/python -m compileall -q protocol node coordinator syncloc
	touch $@

demo: install
	$(BIN)/syncloc run grid50

live: install
	$(BIN)/syncloc run warehouse --live $(LIVE)

# A test that waits for a process that never started must fail, and not hang.
test: install
	$(BIN)/pytest -q -n 2 --timeout 120

test-slow: install
	$(BIN)/pytest -q -n 2 -m slow

test-browser: install
	$(BIN)/pytest -q -m browser tests/browser

test-docker: install
	$(BIN)/pytest -q -m docker tests/docker

test-wheel: install
	$(BIN)/pytest -q -m wheel tests/packaging

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Each runs even if an earlier one missed a target. benchmarks/wall_clock.py needs root: run it alone.
bench: install
	$(BIN)/pip install --quiet --editable '.[bench]'
	status=0; for name in scale processes reading track tracking_speed recordings accuracy \
		families robustness comparison airtime mobile continuous endurance live_map; do \
		$(BIN)/python -m benchmarks.$$name || status=1; done; exit $$status
