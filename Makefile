PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder -rfEs

.PHONY: bench gpu test test-all lint docs site

bench: $(VENV)/.installed
	$(BIN)/python -m mppca_jax.bench

# Installs nothing: it takes the JAX that PYTHON has, or else the one in VENV. ARGS=--help says more.
gpu:
	@python=$(PYTHON); \
	$$python -c "import jax" 2>/dev/null || ! test -x $(BIN)/python || python=$(BIN)/python; \
	set -f; $$python -m benchmarks.gpu $(ARGS)

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow"

test-all: test
	$(PYTEST) -m slow

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

# Rewrites the manual's figures from benchmarks/results.
docs: $(VENV)/.installed
	$(BIN)/python -m benchmarks.pages

# Builds the manual into site/. A broken link is an error.
site: $(VENV)/.installed-site
	$(BIN)/python -m mkdocs build

$(VENV)/.installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[f16,plots]"
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[f16,plots,dev]"
	touch $@

$(VENV)/.installed-site: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[site]"
	touch $@
