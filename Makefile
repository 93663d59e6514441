# Every target sets up what it needs; see scripts/setup.sh.

VENV ?= .venv
PYTHON := $(abspath $(VENV))/bin/python
export PATH := $(abspath $(VENV))/bin:$(PATH)
export OMP_NUM_THREADS := 1

# Unless told, Open MPI refuses to run as root, or on more ranks than cores.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
MPIRUN := mpirun $$(mpirun --version | grep -qi 'open.mpi' && echo --oversubscribe)

# The seconds after which one test, or one whole run, counts as hung.
TEST_LIMIT ?= 600
RUN_LIMIT ?= 3000
LIMITED := $(if $(shell command -v timeout),timeout --foreground --kill-after=10 $(RUN_LIMIT))
PYTEST := -m pytest -q -o faulthandler_timeout=$(TEST_LIMIT) -o faulthandler_exit_on_timeout=true
on_ranks = $(LIMITED) $(MPIRUN) -n $(1) "$(PYTHON)"

RANKS ?= 2
BENCHMARKS := $(sort $(filter-out benchmarks/_% benchmarks/error_bars.py,$(wildcard benchmarks/*.py)))

.PHONY: demo test lint test-1 test-2 test-3 docs bench verify test-debian setup
.NOTPARALLEL:

demo: setup
	$(call on_ranks,2) demos/slit_square.py

# To save time, a whole run leaves the tests that three ranks take to those.
test: ON_TWO := -m "not ranks"
test: lint test-1 test-2 test-3 docs

lint: setup
	"$(PYTHON)" -m ruff check
	"$(PYTHON)" -m ruff format --check
	"$(PYTHON)" -m mypy

# Two workers, each with a world of one rank, share the files.
test-1: setup
	$(LIMITED) "$(PYTHON)" $(PYTEST) -n 2 --dist loadfile $(ARGS)

# With -x, a rank that fails stops at once, and tests/conftest.py then ends the others.
test-2: setup
	$(call on_ranks,2) $(PYTEST) -x $(ON_TWO) $(ARGS)

test-3: setup
	$(call on_ranks,3) $(PYTEST) -x -m ranks $(ARGS)

docs: setup
	"$(PYTHON)" -m sphinx -q -E -W --keep-going -b html docs docs/_build/html

bench:
	@scripts/setup.sh "$(VENV)" bench
	@for script in $(BENCHMARKS); do echo "== $$script"; "$(PYTHON)" $$script || exit; done

verify: setup
	CORES=$(RANKS) "$(PYTHON)" benchmarks/error_bars.py $(ARGS)

# TARGETS are made on the second stack: Debian's DOLFINx, with Open MPI and hypre.
TARGETS ?= test-1 test-2 test-3
test-debian:
	scripts/debian.sh make -k $(TARGETS) ARGS='$(ARGS)'

setup:
	@scripts/setup.sh "$(VENV)"
