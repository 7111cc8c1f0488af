PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test tutorials docs notebooks lint bench install

demo: install  ## Train a policy from the paper's optimiser, and then the unfolded policy
	$(BIN)/python examples/demo.py

test: install
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

tutorials: install  ## Run the notebooks, and the code of the README and the tutorials
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m tutorial tests/manual

docs: install  ## Build the manual. Then open docs/_build/html/index.html
	$(BIN)/python -m sphinx -W -E -q docs docs/_build/html

notebooks: install  ## Run the notebooks, and store their new outputs in them
	$(BIN)/python -m benchmarks.notebooks

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install  ## About 45 minutes. Run nothing beside it
	$(BIN)/python -m benchmarks.speed

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -c constraints.txt -e '.[dev]'
	touch $@
