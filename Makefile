PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-newest lint docs bench

demo: .venv/has-geo
	$(BIN)/facetflow demo

# Three processes keep two cores busy, as many tests wait for disks and servers.
# Bytecode saves each of the many processes that tests start a second, where Python writes none.
PYTEST := -m pytest --numprocesses 3 --dist loadfile
test test-slow test-newest: export OPENBLAS_NUM_THREADS = 1

test: .venv/has-test
	$(BIN)/python -m compileall -q facetflow
	$(BIN)/python -m tests.compile_kernels
	$(BIN)/python $(PYTEST) -m "not slow"

# Long sweeps of faults, servers, clusters, memory and real files, and the tutorials.
test-slow: .venv/has-test
	$(BIN)/python -m compileall -q facetflow
	$(BIN)/python $(PYTEST) --dist load -m slow

# The tests of storage and jobs, on the newest Python and the newest releases of the dependencies.
test-newest: | $(BIN)/uv
	.ci/install-newest $(BIN)/uv build/newest
	build/newest/venv/bin/python -m compileall -q facetflow
	build/newest/venv/bin/python $(PYTEST) -m "not slow" tests/io tests/jobs tests/test_libraries.py \
		tests/test_stored_versions.py
	build/newest/venv/bin/python $(PYTEST) --dist load tests/io/test_remote.py

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

# From scratch, as Sphinx does not see that a change of the package outdates the gallery.
docs: .venv/has-docs
	rm -rf build/docs docs/api docs/gallery
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs
	@echo "Open build/docs/index.html"

bench: .venv/has-bench
	$(BIN)/python -m benchmarks

# Each target installs the extra that it needs into .venv, again whenever the requirements change.
# uv is several times as fast as pip, but does not read pip's settings, such as a mirror.
.venv/has-%: pyproject.toml | $(BIN)/uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode --editable ".[$*]" \
		|| $(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

$(BIN)/uv: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv

$(BIN)/python:
	$(PYTHON) -m venv .venv
