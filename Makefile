PYTHON ?= python3
BIN := .venv/bin
FOLDERS := filters monitors alerts stream connectors cli

.PHONY: install demo test lint bench models dashboards

install: .venv/installed .venv/kernels

# Editors and type checkers cannot follow setuptools' package-dir mapping, but they follow links.
# Linking whole folders means that a new file needs no reinstall.
.venv/installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[all,dev]'
	mkdir -p .venv/links/kalmon
	for folder in $(FOLDERS); do ln -sfn ../../../$$folder .venv/links/kalmon/$$folder; done
	echo "$(CURDIR)/.venv/links" > "$$($(BIN)/python -c 'import site; print(site.getsitepackages()[0])')/kalmon-links.pth"
	touch $@

# numba checks a cached kernel against its own file alone, not against the kernels that it calls.
.venv/kernels: .venv/installed $(shell grep -rlE '^@(kernel|inline)' --include='*.py' $(FOLDERS))
	find $(FOLDERS) -name '*.nb[ic]' -delete
	touch $@

demo: install
	$(BIN)/kalmon demo

test: install
	$(BIN)/pytest -n 2 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
