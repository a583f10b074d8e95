PYTHON ?= python3
# Tests run in a shuffled order, which is the same for the same seed: `make test SEED=7`.
SEED ?= 0
PYTEST = .venv/bin/pytest --numprocesses auto --dist worksteal --randomly-seed $(SEED)
export PATH := $(CURDIR)/.venv/bin:$(PATH)
export DVC_NO_ANALYTICS := true

.PHONY: run install baseline template test lint pytest quick docs

run: .venv/installed
	.venv/bin/ictal init .
	.venv/bin/dvc repro
	@echo; .venv/bin/ictal registry list
	@echo; sed '/^## Cross-validation in detail/,$$d' reports/summary.md
	@echo "The report: reports/index.html. Data checks: reports/validation/index.html."
	@echo "Runs and curves: . .venv/bin/activate && ictal ui"

install: .venv/installed

baseline: .venv/installed
	.venv/bin/dvc repro report
	rm -f baseline/*.json
	cp $$(.venv/bin/dvc stage list --name-only | sed -n 's|^evaluate@\(.*\)|reports/results/\1.json|p') \
		reports/summary.md baseline/

template: .venv/installed
	.venv/bin/python -c 'from ictal.api import template; template.record(template.current())'

test: lint pytest

lint: .venv/installed
	.venv/bin/ruff check
	.venv/bin/ruff format --check
	.venv/bin/mypy
	.venv/bin/lint-imports --no-cache

pytest: .venv/installed
	$(PYTEST)

quick: .venv/installed
	.venv/bin/ruff check
	.venv/bin/ruff format --check
	$(PYTEST) -m "not slow"

docs: .venv/installed
	.venv/bin/python docs/make_reference.py

# dvc.lock links to a file that git ignores. DVC cannot start while that file is missing.
dvc.lock:
	echo "schema: '2.0'" > $@

.venv/installed: pyproject.toml constraints.txt | dvc.lock
	test -x .venv/bin/python || $(PYTHON) -m venv .venv
	.venv/bin/pip install --quiet $(PIP_OPTIONS) --constraint constraints.txt --editable '.[dev]'
	touch $@
