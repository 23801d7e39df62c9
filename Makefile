PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo benchmark check test quick-test lint

install: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e .
	touch $@

.venv/.installed-dev: .venv/.installed
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

demo: install
	@$(BIN)/kernelvar-lab demo $(ARGS)

benchmark: install
	@$(BIN)/python -m benchmarks.headline $(ARGS)

check: .venv/.installed-dev
	@$(MAKE) --no-print-directory --keep-going -j 2 lint quick-test

quick-test: .venv/.installed-dev
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not slow" $(ARGS)

test: .venv/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
