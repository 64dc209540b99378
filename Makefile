PYTHON ?= python3
# gEconpy needs Python 3.12 or later.
BENCH_PYTHON ?= $(shell $(PYTHON) bench/find_python.py)
BACKEND ?= numpy
CUDA ?= cuda12
ARGS ?=

# The tests spend most of their time in XLA's compiler. It is quicker without optimisation, and with its older emitters.
# `echo` joins the flag to the caller's own with no stray blank, which XLA would take for a file name.
QUICK_FLAGS = --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 --xla_llvm_disable_expensive_passes=true
QUICK_XLA = $$(XLA_FLAGS="$(QUICK_FLAGS)" .venv/bin/python -c 'import jax; jax.devices(); print("$(QUICK_FLAGS)")' 2>/dev/null)

.PHONY: demo test lint docs bench campaign floors

demo: .venv/.has-plot
	.venv/bin/qme-xp demo $(ARGS)

test: .venv/.has-test .venv/.has-jax .venv/.has-plot .venv/.has-files
	.venv/bin/python -m compileall -q qme_xp backends
	XLA_FLAGS="$$(echo $$XLA_FLAGS --xla_backend_optimization_level=0 $(QUICK_XLA))" .venv/bin/python -m pytest -q -n auto --maxprocesses 4 $(ARGS)

lint: .venv/.has-lint
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

# Any warning fails the build, and a broken link is one.
docs: .venv/.has-docs
	.venv/bin/sphinx-build -q -E -W --keep-going docs build/docs
	@echo "The manual is in build/docs/index.html"

bench: .venv-bench/.has-$(BACKEND)
	env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE .venv-bench/bin/python -m bench --backend $(BACKEND) $(ARGS)

# The suite at the oldest version of each dependency that pyproject.toml allows.
floors: .venv-floors/.has-floors
	.venv-floors/bin/python -m pytest -q -n auto --maxprocesses 4 $(ARGS)

.venv-floors/.has-floors: pyproject.toml
	$(PYTHON) -m venv --clear .venv-floors
	.venv-floors/bin/python -m pip install -q -e '.[test,jax,plot,files]' \
		$$(grep -oE '"(numpy|scipy|array-api-compat|threadpoolctl|jax|matplotlib|h5py|openpyxl)>=[0-9.]+' $< | tr -d '"' | sed 's/>=/==/')
	@touch $@

campaign: .venv/.has-test .venv/.has-jax
	.venv/bin/python -m bench.campaign $(ARGS)

.venv/bin/python:
	$(PYTHON) -m venv .venv

.venv/.has-%: pyproject.toml | .venv/bin/python
	.venv/bin/python -m pip install -q -e '.[$*]'
	@touch $@

.venv-bench/.has-%: pyproject.toml bench/requirements.txt
	test -d .venv-bench || $(BENCH_PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install -q -e '.[jax,plot]' -r bench/requirements.txt
	$(if $(filter torch,$*),.venv-bench/bin/python -m pip install -q -e '.[torch]')
	$(if $(filter cupy,$*),.venv-bench/bin/python -m pip install -q -e '.[$(CUDA)]')
	@touch $@
