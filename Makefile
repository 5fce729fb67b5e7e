PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
PEERS := .venv/.peers
SPEED := tests/benchmarks/speed
COMPILE := uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate

.PHONY: install demo test outages upgrades lint lock reference papers scorecard bench clean

install: $(READY)

$(READY): pyproject.toml requirements.lock
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Tocsin needs Python 3.11 or later: run make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-deps --requirement requirements.lock
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@

demo: $(READY)
	$(BIN)/tocsin demo

test: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadgroup

# A cluster of three brokers, and PostgreSQL behind PgBouncer, made to fail under load.
outages: $(READY)
	$(BIN)/pytest tests/outages/outages.py $(ARGS)

# The first release, from the git history, hands its store to this one.
upgrades: $(READY)
	$(BIN)/pytest tests/integration/upgrades.py $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

reference: $(READY)
	$(BIN)/python -m tests.reference

papers: $(READY)
	$(BIN)/python -m tests.benchmarks.papers

scorecard: $(READY)
	$(BIN)/python -m tests.benchmarks.scorecard

$(PEERS): $(READY) $(SPEED)/peers.lock $(SPEED)/quix.lock
	$(BIN)/pip install --quiet --no-deps --requirement $(SPEED)/peers.lock
	$(BIN)/python -m venv .venv/quix
	.venv/quix/bin/pip install --quiet --no-deps --requirement $(SPEED)/quix.lock
	touch $@

# For example: make bench ARGS="engine batch.cox --scale 0.1"
bench: $(PEERS)
	$(BIN)/python -m tests.benchmarks.speed $(ARGS)

# Needs uv. The locks hold names and versions only, so they work with any package index.
lock:
	$(COMPILE) pyproject.toml --all-extras --group dev --output-file requirements.lock
	$(COMPILE) --group bench --constraints requirements.lock --output-file $(SPEED)/peers.lock
	$(COMPILE) --group bench-quix --output-file $(SPEED)/quix.lock

clean:
	rm -rf .venv .hypothesis .mypy_cache .pytest_cache .ruff_cache dist
