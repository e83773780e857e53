# PYTHON=/path/to/python names an interpreter that already has Firedrake, and FROM=conda or
# FROM=debian says how to build one; see docs/install.md.
# ARGS goes to the program behind a target, as in `make test ARGS="-k probes"`.
ARGS ?=
# Tests, or validation cases, that run at the same time.
JOBS ?= 2
BIN := .venv/bin

.PHONY: help env demo test test-slow lint docs validate benchmark clean

help:  ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## \(.*\)/\1|\2/p' Makefile | awk -F'|' '{printf "make %-10s %s\n", $$1, $$2}'

env:  ## Make .venv; builds Firedrake first if there is none (once: 3 minutes with conda, else 15)
	@PYTHON="$(PYTHON)" FROM="$(FROM)" bash scripts/make-env.sh

demo: env  ## Run the demo of a branching crack on an adaptive mesh
	$(BIN)/python demos/adaptive_branching.py $(ARGS)

# Ranks that share a core crawl, so tests on one process run side by side first, then those on two
# ranks in one MPI job, then the rest one at a time. Only a thread can time out ranks that wait for
# each other. Status 5: ARGS selected nothing from a group.
ONE_PROCESS := parallel[1] and not launches_mpi
TWO_RANKS := parallel[2] and not launches_mpi
MPIEXEC := OMPI_MCA_rmaps_base_oversubscribe=1 PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe $(BIN)/mpiexec
PYTEST = $(BIN)/python -m pytest --durations 10 $(ARGS)
NONE_SELECTED = $(if $(ARGS),[ $$? = 5 ],false)
define TESTS
	@status=0; \
	$(PYTEST) -m "$(1) and $(ONE_PROCESS)" -n $(JOBS) --dist worksteal || $(NONE_SELECTED) || status=1; \
	$(MPIEXEC) -n 2 $(PYTEST) -m "$(1) and $(TWO_RANKS)" --timeout-method thread || $(NONE_SELECTED) || status=1; \
	$(PYTEST) -m "$(1) and not ($(ONE_PROCESS) or $(TWO_RANKS))" || $(NONE_SELECTED) || status=1; \
	exit $$status
endef

test: env  ## Run the tests but the slow ones, on one rank and on two
	$(call TESTS,not slow)

test-slow: env  ## Run the slow tests
	$(call TESTS,slow)

lint: env  ## Check style, types and the direction of imports
	$(BIN)/python -m ruff check .
	$(BIN)/python -m mypy
	$(BIN)/lint-imports

docs: env  ## Build the manual into docs/_build/html
	$(BIN)/python -m sphinx -W --keep-going -q -b html docs docs/_build/html $(ARGS)

validate: env  ## Run the validation cases; ARGS=--large adds the large ones
	$(BIN)/python validation/run.py --jobs $(JOBS) $(ARGS)

benchmark: env  ## Time firefrac beside plain Firedrake; ARGS=--large adds the large sizes
	$(BIN)/python benchmarks/run.py $(ARGS)

clean:  ## Remove .venv and build products; results and the Firedrake build stay
	rm -rf .venv build dist docs/_build *.egg-info .import_linter_cache .mypy_cache .pytest_cache .ruff_cache
