PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The folder of real scans and rated images; see docs/development.md.
DAIC_DATA ?= ../shared/data
export DAIC_DATA

CREDIT := Rated in the reader study of Luana Gonçalves, Ronaldo Zampolo and colleagues, \
Federal University of Pará, 2019 (github.com/luaffjk/AQV-RB).

.PHONY: demo test lint bench model clean

demo: $(VENV)/.run
	@$(BIN)/daic demo

test: $(VENV)/.test
	$(BIN)/pytest -n auto --maxprocesses 4 $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.test
	$(BIN)/python -m benchmarks $(ARGS)

model: $(VENV)/.run
	$(BIN)/daic train $(DAIC_DATA)/rated/ratings.csv --labels level_class \
		--credit "$(CREDIT)" -o daic/model/head-ct.json

clean:
	rm -rf $(VENV) dist .*_cache .hypothesis

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[test]'
	@touch $@

$(VENV)/.lint: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[test,lint]'
	@touch $@
