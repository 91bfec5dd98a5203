# Every target creates the environment it needs in $(VENV). Only Python 3.11+ and make are required.
PYTHON ?= python3
VENV ?= .venv
PYTEST_ARGS ?=

STUDIES := $(filter-out _%,$(basename $(notdir $(sort $(wildcard validation/studies/*.py)))))
COMMA := ,
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 VECLIB_MAXIMUM_THREADS=1
# Each worker gets an unbroken run of tests, so a module's shared fits are made once.
PYTEST = -m pytest -n 2 --dist worksteal $(PYTEST_ARGS)
# The comparison with R needs rpy2, which installs only where R is present.
RPY2 := $(if $(shell command -v R),$(VENV)/.has-r)

.PHONY: demo test test-oldest lint docs benchmark validate

demo: $(VENV)/.has-pystem
	$(VENV)/bin/pystem demo

# Many tests start a process, which need not compile the package again.
test: $(VENV)/.has-dev
	$(VENV)/bin/python -m compileall -q pystem compat
	$(ONE_THREAD) $(VENV)/bin/python $(PYTEST)

# The same tests in an environment of their own, with each dependency at its oldest allowed version.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	$(PYTHON) .ci/oldest.py > $(VENV)-oldest/constraints.txt
	$(VENV)-oldest/bin/python -m pip install --quiet --constraint $(VENV)-oldest/constraints.txt \
	--editable ".[cluster,files,geo,test$(if $(RPY2),$(COMMA)r)]" arviz pykalman
	$(ONE_THREAD) $(VENV)-oldest/bin/python $(PYTEST)

# mypy and import-linter go by folders, so they read a copy with compat/ where it is installed.
# pyproject.toml makes mypy strict.
lint: $(VENV)/.has-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	tree=$$(mktemp -d) && trap 'rm -rf "$$tree"' EXIT && bin=$$(cd $(VENV)/bin && pwd) && \
	cp -Rp pystem pyproject.toml "$$tree" && cp -Rp compat "$$tree/pystem" && cd "$$tree" && \
	"$$bin/mypy" --cache-dir "$(CURDIR)/.mypy_cache" pystem && \
	"$$bin/lint-imports" --no-cache

docs: $(VENV)/.has-dev
	$(VENV)/bin/sphinx-build -W docs docs/_build/html

benchmark: $(VENV)/.has-dev $(RPY2)
	$(VENV)/bin/python -m benchmarks

validate: $(VENV)/.has-dev $(RPY2)
	$(VENV)/bin/python -m validation
	for study in $(STUDIES); do $(VENV)/bin/python -m validation.studies.$$study || exit 1; done

$(VENV)/bin/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
	{ echo "pystem needs Python 3.11 or later. Name one, as in: make PYTHON=python3.12"; exit 1; }
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-pystem: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/python -m pip install --quiet --editable .
	touch $@

# `dev` is every extra that needs no R, the tests' among them; `r` is the rest.
$(VENV)/.has-dev $(VENV)/.has-r: $(VENV)/.has-%: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@ $(VENV)/.has-pystem

# Two installs into one environment must not overlap.
.NOTPARALLEL:
