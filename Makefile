# Every target sets up .venv first. PYTHON=/path/to/python chooses the interpreter for it.
RANKS ?= 2
WORKERS ?= 2
OUT ?= out

BIN := .venv/bin
INSTALLED := .venv/.installed
PYTEST := $(BIN)/python -m pytest -n $(WORKERS) --dist loadfile

# Ranks and test workers already fill the cores.
export OPENBLAS_NUM_THREADS ?= 1

.PHONY: help setup demo test test-quick test-all lint docs gallery

help:
	@echo "make demo        solve the paper's 2D case on $(RANKS) ranks, into $(OUT)/"
	@echo "make test        run the tests, the MPI ones included"
	@echo "make test-all    also run every case of the wide sweeps"
	@echo "make test-quick  run the tests that are neither slow nor MPI"
	@echo "make lint        check style, format and types"
	@echo "make docs        build the manual into site/"
	@echo "make gallery     solve every demo, and redraw the manual's gallery"
	@echo "make setup       only build .venv"

setup: $(INSTALLED)

$(INSTALLED): pyproject.toml setup.py constraints.txt
	@sh scripts/make_venv.sh .venv --editable ".[fenicsx,test,lint,docs]"
	@touch $@

demo: setup
	@$(BIN)/python scripts/check_system.py compiler pictures || echo "Trying without them."
	$(BIN)/mpirun -n $(RANKS) $(BIN)/python demos/adv_diff_2d.py --out "$(OUT)"

test: setup
	@$(BIN)/python scripts/check_system.py compiler pictures gmsh
	$(PYTEST) -m "not exhaustive"

test-all: setup
	@$(BIN)/python scripts/check_system.py compiler pictures gmsh
	$(PYTEST)

test-quick: setup
	@$(BIN)/python scripts/check_system.py compiler pictures gmsh
	$(PYTEST) -m "not slow and not mpi and not exhaustive"

lint: setup
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

docs: setup
	$(BIN)/python -m mkdocs build

gallery: setup
	$(BIN)/python scripts/make_gallery.py
