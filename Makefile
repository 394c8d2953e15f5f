PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint setup

demo: setup
	$(BIN)/python -m firedrake_models boussinesq --re 10 --solver tunable_sqp ipopt-exact

test: setup
	$(BIN)/python -m pytest -n 2 --dist worksteal

lint: setup
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy
	$(BIN)/lint-imports --no-cache

setup:
	@PYTHON="$(PYTHON)" bash scripts/setup.sh
