# Each target but `benchmark` makes its own environment, and needs only Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -q -n 2 --dist loadfile --durations 10

.PHONY: demo benchmark test test-slow test-oldest lint lint-web docs

demo: $(VENV)/.installed
	$(BIN)/python benchmarks/demo.py $(ARGS)

# It runs in PYTHON's own environment, because that is where a JAX for a GPU or TPU is installed.
benchmark:
	@$(PYTHON) -c "import jidad, cyclopts, jax" || { \
		echo 'Run pip install ".[cuda]", ".[tpu]" or "." first, or set PYTHON.' >&2; exit 1; }
	$(PYTHON) benchmarks/accelerator.py $(ARGS)

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m slow --dist worksteal $(ARGS)

# The dependencies' lower bounds, as pins, in an environment of their own.
test-oldest:
	$(MAKE) $(VENV)-oldest/bin/python VENV=$(VENV)-oldest
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > $(VENV)-oldest/pins.txt
	$(MAKE) test VENV=$(VENV)-oldest PINS="-r $(VENV)-oldest/pins.txt"

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy src
	$(BIN)/lint-imports

# The JavaScript, HTML and CSS that an export holds. Only this target needs Node.js.
lint-web:
	npx --yes @biomejs/biome@2.6.11 ci --error-on-warnings

# The manual, as a web site in site/. Any broken link or malformed docstring fails the build.
docs: $(VENV)/.installed-dev
	$(BIN)/python -m mkdocs build --strict $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -e ".[dev]" $(PINS)
	touch $@ $(VENV)/.installed
