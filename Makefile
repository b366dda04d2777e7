PYTHON ?= python3
PYTEST = .venv-test/bin/python -m pytest --numprocesses=auto --maxprocesses=4

.PHONY: demo test test-slow lint

demo: .venv-demo/installed
	.venv-demo/bin/bigeval demo

test: .venv-test/installed
	$(PYTEST) -m "not slow"

test-slow: .venv-test/installed
	$(PYTEST) -m slow

lint: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy bigeval

.venv-demo/installed: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python -m pip install --quiet --editable .
	touch $@

.venv-test/installed: pyproject.toml
	$(PYTHON) -m venv .venv-test
	.venv-test/bin/python -m pip install --quiet --editable '.[test,lint]'
	touch $@
