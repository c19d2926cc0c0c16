PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed

.PHONY: run test setup lint notebooks benchmark wheel-check docs-check lowest-check

run: $(INSTALLED)
	$(BIN)/python train/run.py scheme=skp

test: $(INSTALLED)
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

setup: $(INSTALLED)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs every notebook at a small size, and leaves the stored outputs alone.
notebooks: $(INSTALLED)
	DIFFURA_SMALL=1 PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter execute notebooks/*.ipynb

benchmark: $(INSTALLED)
	$(BIN)/python -m pip install -q -c constraints.txt sionna-no-rt==2.2.0
	$(BIN)/python -m benchmarks

# Installs from a wheel and from a git URL into new environments, and runs outside the checkout.
wheel-check: $(INSTALLED)
	PYTHON="$(abspath $(BIN))/python" bash .ci/check-install

# Runs every command of the README and docs from the wheel, with cut budgets.
# DOCS takes pages and options, such as DOCS="--full docs/files.md"; see .ci/check-docs.
docs-check: $(INSTALLED)
	PYTHON="$(abspath $(BIN))/python" bash .ci/check-docs $(DOCS)

# Runs the tests of files, kernels and the command against the lowest versions allowed.
lowest-check: $(INSTALLED)
	PYTHON="$(abspath $(BIN))/python" bash .ci/check-lowest

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[dev]"
	touch $@
