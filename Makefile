PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check -c constraints.txt -e
LOWEST ?= .venv/lowest
PACKAGING := setup.cfg pyproject.toml constraints.txt

.PHONY: demo test test-lowest lint bench bench-accuracy bench-refine bench-fields bench-inverse \
	bench-fooling bench-alarms bench-newton bench-quantities bench-train bench-whole-space bench-paper \
	gallery which-method reproduce-tables

demo: .venv/.dev
	$(BIN)/khorder train model=khorder problem=helmholtz2d p=7 $(ARGS)

test: .venv/.dev
	$(BIN)/python -m pytest -n 2 --dist worksteal $(ARGS)

# The tests on the lowest version of each library in setup.cfg. Give PYTHON=python3.10 as well.
test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/python -m pytest $(or $(ARGS),-n 2)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.bench
	$(BIN)/python benchmarks/speed.py $(ARGS)

bench-newton: .venv/.bench
	$(BIN)/python benchmarks/newton.py $(ARGS)

bench-accuracy: .venv/.bench
	$(BIN)/python benchmarks/accuracy.py $(ARGS)

bench-refine: .venv/.bench
	$(BIN)/python benchmarks/refine.py $(ARGS)

bench-fields: .venv/.bench
	$(BIN)/python benchmarks/peer_fields.py

bench-fooling: .venv/.bench
	$(BIN)/python benchmarks/fooling.py $(ARGS)

bench-alarms: .venv/.bench
	$(BIN)/python benchmarks/false_alarms.py $(ARGS)

bench-inverse: .venv/.bench
	$(BIN)/python benchmarks/inverse.py $(ARGS)

bench-quantities: .venv/.dev
	$(BIN)/python benchmarks/quantities.py $(ARGS)

bench-train: .venv/.bench
	$(BIN)/python benchmarks/tensor_train.py $(ARGS)

bench-whole-space: .venv/.dev
	$(BIN)/python benchmarks/whole_space.py $(ARGS)

bench-paper: .venv/.dev
	$(BIN)/python benchmarks/paper.py $(ARGS)

which-method: .venv/.dev
	$(BIN)/python docs/which_method.py

gallery: .venv/.bench
	$(BIN)/python benchmarks/gallery.py

reproduce-tables: .venv/.dev
	$(BIN)/khorder reproduce $(if $(TABLES),tables=$(TABLES)) $(if $(RECIPE),recipe=$(RECIPE)) \
		$(if $(JOBS),jobs=$(JOBS)) $(if $(LAUNCHER),hydra/launcher=$(LAUNCHER)) $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

# A stamp per extra, so that pip runs again only when the packaging changes.
.venv/.dev .venv/.bench: .venv/.%: $(PACKAGING) | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch $@

# Each range 'name>=low,<high' becomes the constraint 'name==low'.
$(LOWEST)/.installed: setup.cfg pyproject.toml
	$(PYTHON) -m venv $(LOWEST)
	sed -n 's/^ *\([A-Za-z_-]*\)>=\([0-9.]*\),<.*/\1==\2/p' setup.cfg > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --disable-pip-version-check \
		-c $(LOWEST)/constraints.txt -e ".[dev]"
	touch $@
