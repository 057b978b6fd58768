PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The folder of real scans and rated images; see docs/development.md.
DAIC_DATA ?= ../shared/data
export DAIC_DATA

CREDIT := Rated in the reader study of Luana Gonçalves, Ronaldo Zampolo and colleagues, \
Federal University of Pará, 2019 (github.com/luaffjk/AQV-RB).

# The newest Python on this machine, if it is 3.12 or later: only those get the newest imagecodecs.
NEWER_PYTHON ?= $(shell for each in python3.14 python3.13 python3.12 \
	$$(ls -dr "$$(pyenv root 2>/dev/null)"/versions/3.1[2-9]*/bin/python 2>/dev/null); do \
	"$$each" -c '' 2>/dev/null && echo "$$each" && break; done)
WORKERS ?= auto
PYTEST = $(BIN)/pytest -n $(WORKERS) --maxprocesses 4
READERS ?= elements fragments packets
FUZZ_SECONDS ?= 600
HISTORIES ?= 20000
SEED ?= 0

.PHONY: demo docs test test-slow test-all test-codecs simulate mutations lint fuzz bench model clean

demo: $(VENV)/.run
	@$(BIN)/daic demo

test: $(VENV)/.test
	$(PYTEST) -m "not slow" $(ARGS)

# These spend much of their time waiting for a peer or a timer.
test-slow: WORKERS = $(shell expr $$(nproc) + 1)
test-slow: $(VENV)/.test
	$(PYTEST) -m slow $(ARGS)

test-all: test test-slow

test-codecs:
	@if [ -z "$(NEWER_PYTHON)" ]; then echo "No Python 3.12 or later here; set NEWER_PYTHON."; \
	else $(MAKE) test PYTHON="$(NEWER_PYTHON)" VENV=$(VENV)-newer \
		ARGS="tests/plugins/test_codecs.py -m 'slow or not slow'"; fi

simulate: $(VENV)/.test
	$(BIN)/python -m tests.simulation $(HISTORIES) $(SEED)

mutations: $(VENV)/.test
	$(PYTEST) tests/simulation/mutation_check.py $(ARGS)

# CI fails on a generated page that is out of date. Anywhere else, it is written again.
docs: $(VENV)/.lint
	$(BIN)/python -m manual $(if $(CI),--check)
	$(BIN)/mkdocs build --strict

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	sed -n '/^```python/,/^```$$/{/^```/!p}' docs/library.md > $(VENV)/library_examples.py
	$(BIN)/mypy $(VENV)/library_examples.py
	$(BIN)/lint-imports

fuzz: $(VENV)/.fuzz
	for each in $(READERS); do \
		$(BIN)/python -m fuzz $$each -max_total_time=$(FUZZ_SECONDS) $(ARGS) || exit; done

bench: $(VENV)/.test
	$(BIN)/python -m benchmarks $(ARGS)

model: $(VENV)/.run
	$(BIN)/daic train $(DAIC_DATA)/rated/ratings.csv --labels level_class \
		--credit "$(CREDIT)" -o daic/model/head-ct.json

clean:
	rm -rf $(VENV) $(VENV)-newer dist site .*_cache .hypothesis

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	@touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[test]'
	@touch $@

$(VENV)/.fuzz: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[fuzz]'
	@touch $@

$(VENV)/.lint: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[test,lint,docs]'
	@touch $@
