PYTHON ?= python3
BIN := .venv/bin

# The extras get bytecode as they are imported, which is quicker than for all their files. The tests' processes reuse it.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo demo-web test test-system lint bench clean

demo: .venv/.installed
	$(BIN)/islandpf run examples/nile.csv --model local-level --columns volume --time year \
		--workers 2 --particles 200000 --exchange always --seed 1 --format table

PORT ?= 8080
demo-web: .venv/.installed-web
	$(BIN)/python examples/web_demo.py $(PORT)

test: .venv/.installed-test
	$(BIN)/pytest -q -n 2

# The slower cases, long recoveries, the experiments, fresh installs, network namespaces, a browser and Docker.
# A test skips itself where it cannot run.
test-system: .venv/.installed-test .venv/.installed-dask .venv/.installed-browser
	$(BIN)/pytest -q -rs -n 2 -m system

lint: .venv/.installed-test .venv/.installed-dask .venv/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.installed-web
	$(BIN)/python -m benchmarks $(ONLY)

clean:
	rm -rf .venv .venv-* build *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	touch $@
