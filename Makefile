# Every target sets up .venv by itself.
CONFIG ?= configs/lq2_d1000.yaml
PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: run test test-thorough test-slow test-gpu lint docs gallery setup

# For example: make run CONFIG=configs/target_tracking.yaml ARGS="--trainer.max_steps 500"
run: $(INSTALLED)
	$(BIN)/lightning-mfg fit --config "$(CONFIG)" $(ARGS)

test: $(INSTALLED)
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

test-thorough: $(INSTALLED)
	$(BIN)/python -m pytest -n 2 --dist worksteal -m 'thorough and not slow' $(ARGS)

test-slow: $(INSTALLED)
	$(BIN)/python -m pytest -m slow $(ARGS)

test-gpu: $(INSTALLED)
	@$(BIN)/python -c 'import sys, torch; sys.exit(None if torch.cuda.is_available() else "No GPU that torch can use: nothing was tested.")'
	$(BIN)/python -m pytest -n 4 --dist worksteal -m gpu -rs tests/test_on_a_gpu.py $(ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy lightning_mfg benchmarks

# Builds the documentation into site/. A broken link, anchor or formula fails the build.
docs: $(INSTALLED)
	$(BIN)/python -m mkdocs build --strict $(ARGS)
	@echo "Open site/index.html in a browser."

# Solves every game of the gallery, and records its figure and result. One page: make gallery ARGS=kuramoto
gallery: $(INSTALLED)
	$(BIN)/python docs/gallery/run.py $(ARGS)

setup: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(None if (3, 11) <= sys.version_info < (3, 15) else "Python 3.11 to 3.14 is needed: name one, as in make PYTHON=python3.14")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@echo "Installing into .venv. The first time, this takes a few minutes."
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable ".[dev]"
	@touch $@
