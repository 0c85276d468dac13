PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
UV := uv==0.13.15
TWO_CORES := -n 2 --dist loadfile --no-loadscope-reorder
export PATH := $(BIN):$(PATH)
export DO_NOT_TRACK := 1
export DVC_NO_ANALYTICS := 1
export MLFLOW_DISABLE_TELEMETRY := true

.PHONY: run test test-scenarios setup ui serve bench lock test-lowest test-installs dist

run: setup  ## the Prefect flow; pass flags as ARGS="--set data.source=eia"
	$(BIN)/python -m flows.analysis $(ARGS)

test: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --num-workers 2
	$(BIN)/lint-imports --no-cache
	$(BIN)/python -m compileall -q src  # once, and not in each process that a test starts
	$(BIN)/pytest $(TWO_CORES) -m "not scenario" $(ARGS)

test-scenarios: setup  ## the long tests that `test` leaves out
	$(BIN)/pytest $(TWO_CORES) -m scenario $(ARGS)

# All tests, with each dependency at exactly the lower bound that pyproject.toml gives it.
test-lowest: setup
	$(BIN)/uv venv --quiet --allow-existing --python $(BIN)/python .venv/lowest
	$(BIN)/python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"], sep="\n")' \
		| sed 's/>=/==/' > .venv/lowest/bounds.txt
	$(BIN)/uv pip install --quiet --python .venv/lowest/bin/python --compile-bytecode -r .venv/lowest/bounds.txt -e '.[dev,postgres,s3]'
	.venv/lowest/bin/pytest $(or $(ARGS),$(TWO_CORES))

dist: setup  ## the sdists and wheels of orthofuse and orthofuse-core
	$(BIN)/uv build --quiet --out-dir dist .
	$(BIN)/uv build --quiet --out-dir dist core

# Both distributions as committed, in new environments. It needs the package index, so the other tests leave it out.
test-installs: setup
	ORTHOFUSE_USE_INDEX=1 $(BIN)/pytest tests/drivers/test_installs.py -k from_the_index $(ARGS)

setup: .venv/.ready

# Bytecode is compiled at install, since without it Prefect's temporary server is very slow to start.
.venv/.ready: requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: set PYTHON.")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check $(UV)
	$(BIN)/uv pip install --quiet --python $(BIN)/python --compile-bytecode -r requirements.txt -e .
	touch $@

ui: setup
	$(BIN)/mlflow ui --host 127.0.0.1 --workers 1 --backend-store-uri $${MLFLOW_TRACKING_URI:-sqlite:///mlruns/mlflow.db} $(ARGS)

serve: setup
	$(BIN)/python -m flows.serve $(ARGS)

bench: setup  ## all benchmarks, or one as ARGS=speed
	$(BIN)/python -m benchmarks $(ARGS)

lock: setup
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --all-extras --no-header --no-annotate pyproject.toml -o requirements.txt
