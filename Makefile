PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# The release that the shipped agents were trained with. The package itself accepts others.
TORCH ?= torch==2.13.0

.PHONY: compare train test lint wheel-check oldest-check benchmark cortex-m4 results real-logs

compare: $(VENV)/.base
	$(BIN)/python scripts/headline.py

train: $(VENV)/.dev
	$(BIN)/attitude-gym train

test: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

wheel-check: $(VENV)/.dev
	bash scripts/check_install.sh $(BIN)/python wheel

oldest-check: $(VENV)/.dev
	bash scripts/check_install.sh $(BIN)/python oldest

benchmark: $(VENV)/.dev
	$(BIN)/python scripts/benchmark.py $(if $(AGAINST),--against $(AGAINST))

cortex-m4: $(VENV)/.base
	$(BIN)/python scripts/cortex_m4.py

results: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/python scripts/rebuild.py

real-logs: $(VENV)/.dev
	$(BIN)/python scripts/real_logs.py $(DATA)

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.base
	$(BIN)/pip install --quiet '$(TORCH)'
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
