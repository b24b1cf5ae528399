# Each target makes the virtual environment it needs under .build/: one per Python and ansible-core version.
PYTHON ?= python3
CORE ?=
# For `make matrix`: each Python with its ansible-core. None means the newest that installs.
MATRIX ?= python3.10:2.16 python3.11:2.19 python3.13:

PYTHON_VERSION := $(shell $(PYTHON) -c 'import sys; v = sys.version_info; v >= (3, 10) and print("%d.%d" % v[:2])')
ifeq ($(PYTHON_VERSION),)
$(error $(PYTHON) is not Python 3.10 or newer; name one that is, as in: make PYTHON=python3.12)
endif

RUN := .build/run-py$(PYTHON_VERSION)-core$(or $(CORE),-newest)
DEV := .build/dev-py$(PYTHON_VERSION)-core$(or $(CORE),-newest)
DOCS := .build/docs-py$(PYTHON_VERSION)-core$(or $(CORE),-newest)
COLLECTION := ansible_collections/l7lb/cloud

# $(call within,VENV) COMMAND runs a command in a virtual environment that can find this collection.
within = PATH="$(CURDIR)/$(1)/bin:$$PATH" ANSIBLE_COLLECTIONS_PATH="$(CURDIR)/.collections" LC_ALL=C.UTF-8 </dev/null

# $(call output_sync,MODE) is that option of make, in the versions that have it.
output_sync = $(if $(filter output-sync,$(.FEATURES)),--output-sync=$(1))

PYTEST := PYTHONPATH="$(CURDIR)/.collections" python -B -m pytest -q -n auto -p no:cacheprovider
# What `make quick` runs, less the tests marked as slow: the shared layers, and the guards on every provider.
QUICK_TESTS := $(addprefix tests/unit/plugins/module_utils/,_apply _config _http _model _plan _routing _tasks) \
	tests/unit/contract/test_guards.py

# Warnings that say nothing about this collection: there is no inventory, and ansible-core imports a deprecated key type.
export ANSIBLE_INVENTORY_UNPARSED_WARNING := false
export ANSIBLE_LOCALHOST_WARNING := false
export PYTHONWARNINGS ?= ignore:DSA is deprecated

.PHONY: help demo dist docs schema benchmark simulate sweep quick test static lint sanity units live-units integration installs coverage matrix clean prepare

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / {printf "make %-12s %s\n", $$1, $$2}' Makefile
	@echo 'To choose versions, add for example: PYTHON=python3.10 CORE=2.16'

demo: $(RUN)/installed prepare ## Run the demo playbook against the local sandbox
	@$(call within,$(RUN)) ansible-playbook l7lb.cloud.demo

dist: $(RUN)/installed prepare ## Build the tarball in dist/
	@$(call within,$(RUN)) ansible-galaxy collection build --force --output-path dist

docs: $(DOCS)/installed prepare ## Build the reference as HTML in .build/docs/html/
	@rm -rf .build/docs && mkdir -p .build/docs && mkdir -m 755 .build/docs/rst
	@$(call within,$(DOCS)) antsibull-docs --config-file tools/docs/antsibull-docs.cfg collection \
		--use-current --squash-hierarchy --fail-on-error --dest-dir .build/docs/rst l7lb.cloud
	@$(call within,$(DOCS)) sphinx-build -q -C -D project=l7lb.cloud -D copyright='l7lb.cloud contributors' \
		-D extensions=sphinx_antsibull_ext -D html_theme=sphinx_ansible_theme -D pygments_style=ansible \
		-D suppress_warnings=ref.ref .build/docs/rst .build/docs/html
	@echo 'Open .build/docs/html/index.html'

schema: $(RUN)/installed prepare ## Write schemas/rules.schema.json from the settings and their documentation
	@$(call within,$(RUN)) PYTHONPATH=.collections python -B tools/make_schema.py

benchmark: $(DEV)/installed prepare ## Run the benchmark, or only CASES=name
	@$(call within,$(DEV)) python -B tests/benchmark/run.py $(CASES)

simulate: $(RUN)/installed prepare $(if $(SEED),,sweep) ## Sweep, and play 5,000 simulated histories of each family, or HISTORIES=count; or tell the story of SEED=number
	@$(call within,$(RUN)) PYTHONPATH=.collections:roles/sandbox/files python -B tests/unit/simulation/simulate.py \
		$(addprefix --histories=,$(HISTORIES)) $(addprefix --seed=,$(SEED))

sweep: $(DEV)/bin/nginx prepare ## Put each kind of fault at each call of each API, where `make test` takes each class once
	@$(call within,$(DEV)) L7LB_FULL_SWEEP=1 $(PYTEST) -m sweep tests/unit

quick: static $(DEV)/bin/nginx ## Run ruff, mypy and the fast unit tests, or those in TESTS=path
	@$(call within,$(DEV)) $(PYTEST) -m 'not slow' $(or $(TESTS),$(QUICK_TESTS))

# The unit tests take longest. The other checks run beside them, one by one, and use the time that they spend waiting.
# Here sanity leaves the unit tests' own code to ruff. `make sanity` and `make matrix` check that code too.
test: $(DEV)/bin/nginx prepare ## Run the five checks below
	@$(MAKE) -j2 --no-print-directory $(call output_sync,target) live-units lint sanity integration installs \
		SANITY_FLAGS='--exclude tests/unit/ $(SANITY_FLAGS)'

# Each other check prints its output in one piece as it ends. The unit tests show their progress meanwhile.
live-units:
	@$(MAKE) $(call output_sync,none) units

static: $(DEV)/installed prepare ## Run ruff and mypy
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	cd .collections && ../$(DEV)/bin/mypy --config-file ../pyproject.toml \
		$(addprefix $(COLLECTION)/,plugins tools) ../roles/sandbox/files

lint: static ## Run ruff, mypy, import-linter, ansible-lint, antsibull-docs, and actionlint if it is installed
	PYTHONPATH=.collections:roles/sandbox/files $(DEV)/bin/python -B $(DEV)/bin/lint-imports --no-cache
	if command -v actionlint; then actionlint playbooks/examples/ci/github.yml; fi
	@$(call within,$(DEV)) ansible-lint --offline --profile production
	@$(call within,$(DEV)) antsibull-docs lint-collection-docs --plugin-docs --skip-rstcheck .

sanity: $(DEV)/bin/shellcheck prepare ## Run Ansible's sanity tests
	@$(call within,$(DEV)) python tools/run_tests.py sanity $(SANITY_FLAGS)

units: $(DEV)/bin/nginx prepare ## Run the unit tests, or only TESTS=path
	@$(call within,$(DEV)) python tools/run_tests.py units $(TESTS)

integration: $(DEV)/bin/nginx prepare ## Run the integration tests, or only TARGETS=name
	@$(call within,$(DEV)) python tools/run_tests.py integration $(TARGETS)

installs: $(RUN)/installed $(DEV)/bin/nginx prepare ## Install from the tarball and from git, elsewhere, and run the demo each time
	@$(call within,$(RUN)) tools/try_installing.sh $(DEV)

coverage: $(DEV)/bin/nginx prepare ## Run the unit tests, and fail below 95% branch coverage of plugins/
	@$(call within,$(DEV)) COVERAGE_FILE=.build/coverage $(PYTEST) --cov=plugins \
		--cov-report=term --cov-report=json:.build/coverage.json tests/unit
	@$(DEV)/bin/python -c 'import json, sys; share = json.load(sys.stdin)["totals"]["percent_branches_covered"]; \
		print(f"Branches alone: {share:.1f}%"); sys.exit(share < 95)' <.build/coverage.json

# From 2.22, sanity's pylint is installed from outside the package index, so the newest core goes without it.
matrix: ## Run sanity, units and integration on each pair in MATRIX
	@set -e; for pair in $(MATRIX); do core=$${pair#*:}; \
		$(MAKE) sanity units integration PYTHON=$${pair%:*} CORE=$$core \
			SANITY_FLAGS="$$(test -n "$$core" || echo --skip-test pylint)"; \
	done

clean: ## Remove the virtual environments and caches from the checkout
	rm -rf .ansible .build .collections .hypothesis .ruff_cache dist

$(RUN)/installed: requirements.txt
$(DEV)/installed: requirements.txt tests/requirements.txt
$(DOCS)/installed: requirements.txt tools/docs/requirements.txt
$(RUN)/installed $(DEV)/installed $(DOCS)/installed:
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check \
		'ansible-core$(if $(CORE),~=$(CORE).0,>=2.16)' $(addprefix -r ,$^)
	@touch $@

# Before Debian 12, the program is in nginx-light.
$(DEV)/bin/nginx: | $(DEV)/installed
	tools/fetch_program.sh $(DEV) nginx nginx nginx-light
	@$@ -v

$(DEV)/bin/shellcheck: | $(DEV)/installed
	tools/fetch_program.sh $(DEV) shellcheck shellcheck
	@$@ --version

# Ansible finds a collection only below ansible_collections/, and refuses to start if its output is non-blocking.
prepare:
	@mkdir -p .collections/$(dir $(COLLECTION))
	@test -L .collections/$(COLLECTION) || ln -s ../../.. .collections/$(COLLECTION)
	@$(PYTHON) -c 'import os; os.set_blocking(1, True); os.set_blocking(2, True)'
