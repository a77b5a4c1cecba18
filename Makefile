BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
# The arrays are small, so BLAS threads only get in each other's way.
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test lint docs pictures notebooks validate bench calculix libreoffice slurm release-check

demo: .venv/.core
	mkdir -p out
	$(BIN)/pymc-reliability run models/oscillator.py --seed 1 --backend numba \
		--out out/oscillator.nc --plot out/oscillator.png --report out/oscillator.html

test: .venv/.dev
	$(BIN)/pytest --quiet --numprocesses 2

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site . out/site

pictures: .venv/.dev
	$(BIN)/python scripts/draw_pictures.py

notebooks: .venv/.dev
	$(BIN)/python scripts/run_notebooks.py

# One study alone: make validate ONLY=subset
validate: .venv/.dev
	$(BIN)/python scripts/run_studies.py validation $(ONLY)

bench: .venv/.dev .venv/.bench
	$(BIN)/python scripts/run_studies.py benchmarks $(ONLY)

calculix: .venv/.core
	scripts/install-packages ccx calculix-ccx
	$(BIN)/python -m validation.on_calculix

libreoffice: .venv/.core
	scripts/install-packages localc libreoffice-calc
	$(BIN)/python -m validation.on_libreoffice

slurm: .venv/.queues
	scripts/install-packages slurmd slurmctld slurmd slurm-client munge
	$(BIN)/python -m validation.on_slurm

release-check: .venv/.dev
	$(BIN)/python scripts/check_release.py

$(BIN)/python:
	python=$$(sh scripts/find-python) && "$$python" -m venv .venv

.venv/.core: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.dev .venv/.docs .venv/.bench .venv/.queues: .venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@ .venv/.core
