# Every target sets up .venv first, if it has to.
BOOTSTRAP ?= python3
VENV ?= .venv
PYTHON ?= $(VENV)/bin/python
# The tested release. Pass TORCH=torch for the newest, or add pip's options for a particular build.
TORCH ?= torch==2.13.0
ARGS ?= system=example3 mode=trajectory
SEEDS ?= 10

INSTALLED := $(VENV)/.installed

.DEFAULT_GOAL := help
.PHONY: help install run test conformance lint docs tensorboard benchmark

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / {printf "  make %-20s %s\n", $$1, $$2}' $(MAKEFILE_LIST)

install: $(INSTALLED) ## Set up .venv, with the development tools

run: install ## Fit the ten-dimensional example from trajectories, or ARGS="system=example1 ..."
	$(PYTHON) -m invdist.run $(ARGS)

test: install ## Run the tests
	OMP_NUM_THREADS=1 $(PYTHON) -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

conformance: install ## Question SEEDS=10 new systems with known answers on every route, and print the tally
	$(PYTHON) -m conformance $(SEEDS)

lint: install ## Check style, formatting and types
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy

docs: install ## Run the tutorial, and build the manual as build/site/index.html
	mkdir -p build && cp docs/tutorial.ipynb build/
	$(PYTHON) -c "from nbclient.cli import main; main()" --inplace build/tutorial.ipynb
	$(PYTHON) -m mkdocs build --strict

tensorboard: install ## Serve the runs in outputs/ to a browser
	$(PYTHON) -m tensorboard.main --logdir outputs

benchmark: install ## Time the solver against the alternatives
	$(PYTHON) -m pip install --quiet --editable ".[benchmark]"
	$(PYTHON) benchmarks/histograms.py
	$(PYTHON) benchmarks/contenders.py

# Torch goes in first, or pip would take the newest release for the packages that depend on it.
$(INSTALLED): pyproject.toml
	test -x $(VENV)/bin/python || $(BOOTSTRAP) -m venv $(VENV)
	$(PYTHON) -m pip install --quiet $(TORCH)
	$(PYTHON) -m pip install --quiet --editable ".[dev]"
	touch $@

include paper.mk
