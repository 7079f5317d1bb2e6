PYTHON ?= python3
BIN := .venv/bin
FOLDERS := filters monitors alerts stream connectors cli

# Tests start many processes, each of which would otherwise compile the sources anew.
unexport PYTHONDONTWRITEBYTECODE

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
.venv/kernels: .venv/installed $(shell grep -rlE '^@(kernel|inline|primitive|inner)' --include='*.py' $(FOLDERS))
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

# The peers pin other versions of some of our dependencies, so they get an environment of their own.
.venv-bench/installed: pyproject.toml benchmarks/requirements.txt
	test -x .venv-bench/bin/python || $(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet -e '.[demo]' -r benchmarks/requirements.txt
	touch $@

bench: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks
