PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
PIP := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4
FUZZ_SECONDS ?= 1200

.PHONY: install demo test test-slow lint wheel-check bench fuzz pins

install: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP) --editable ".[dev]"
	touch $@

demo: $(READY)
	$(BIN)/lfgnn simulate output=demo/shot.LFR overwrite=true
	$(BIN)/python encode.py demo/shot.LFR overwrite=true
	$(BIN)/lfgnn decode demo/shot.LFR.lfg output=demo/restored.LFR overwrite=true
	cmp demo/shot.LFR demo/restored.LFR
	$(BIN)/python train.py codec=intra_lglt steps=50 simulated=2 output=demo/run overwrite=true
	$(BIN)/python encode.py demo/shot.LFR model=demo/run/model.pt qp=16 output=demo/qp16.lfg overwrite=true
	$(BIN)/lfgnn decode demo/qp16.lfg output=demo/qp16.LFR overwrite=true
	$(BIN)/lfgnn render demo/shot.LFR.lfg layout=html output=demo/shot.html overwrite=true
	@echo "Open demo/shot.html in a browser: drag to look around, and click to focus."

test: $(READY)
	$(PYTEST) --dist loadfile --no-loadscope-reorder -m "not slow"

test-slow: $(READY)
	$(PYTEST) --dist loadfile --no-loadscope-reorder -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel-check: $(READY)
	.ci/wheel $(BIN)/python

# make bench FRAME=shot.LFR INSTRUMENTS="one.tif two.png" ARGS="--parts archive instruments"
bench: $(READY)
	@$(BIN)/python -m benchmarks $(if $(FRAME),"$(FRAME)") $(if $(INSTRUMENTS),--instruments $(INSTRUMENTS)) $(ARGS)

fuzz: $(READY)
	$(PIP) --editable ".[fuzz]"
	$(BIN)/python -m fuzz container -max_total_time=$(FUZZ_SECONDS)
	$(BIN)/python -m fuzz images -max_total_time=$(FUZZ_SECONDS) -max_len=8192
	$(BIN)/python -m fuzz sources -max_total_time=$(FUZZ_SECONDS) -max_len=4096
	$(BIN)/python -m fuzz stream -max_total_time=$(FUZZ_SECONDS)
	$(BIN)/python -m fuzz.reader -max_total_time=$(FUZZ_SECONDS)

pins: $(READY)
	$(BIN)/python -m tests.pinned.pin
