PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test bounds lint docs reference wheel lowest

demo: .venv/installed
	$(BIN)/python agents/demo.py

test: .venv/installed-test
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

bounds: .venv/installed-test # an index error inside a model's step can only be printed, so that is made a failure
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=.venv/bounds-cache $(BIN)/python -m pytest -q \
		-W error::pytest.PytestUnraisableExceptionWarning tests/models/test_rubber.py

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-test
	$(BIN)/mkdocs build --strict # with --quiet, a broken link would not fail it

reference: .venv/installed
	$(BIN)/python .ci/write_reference.py

wheel: .venv/installed
	$(BIN)/python .ci/check_wheel.py

lowest:
	$(PYTHON) .ci/check_lowest.py

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q -c constraints.txt torch
	$(BIN)/python -m pip install -q -c constraints.txt -e .
	touch $@

.venv/installed-test: .venv/installed
	$(BIN)/python -m pip install -q -c constraints.txt -e ".[test]"
	touch $@
