PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint bench install

demo: install  ## Train a policy briefly, then compare it with the paper's optimiser
	$(BIN)/python train.py --env SIM-Downlink-v0 --steps 65536 --out runs/demo --resume
	$(BIN)/python evaluate.py --env SIM-Downlink-v0 --drops 100 --out results/demo \
		--agents random,wmmse-admm-plain,wmmse-admm,greedy,runs/demo

test: install
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install  ## About 10 minutes. Run nothing beside it
	$(BIN)/python -m benchmarks.speed

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -c constraints.txt -e '.[dev]'
	touch $@
