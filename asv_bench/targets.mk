# The benchmarks; docs/benchmarks.md explains each target. ARGS goes to the target's program.
PROFILE ?= quick
BENCH = $(ONE_THREAD) FASTGNET_PROFILE=$(PROFILE)
# Versions share the machine code of their unchanged kernels here.
SHARED_CACHE := NUMBA_CACHE_DIR="$(CURDIR)/.asv/kernels"
ASV := "$(abspath $(BIN))/python" -m asv

.PHONY: compare compare-avx2 dashboard regress bench bench-once

compare: $(VENV)/.bench
	$(ONE_THREAD) $(BIN)/python -m asv_bench.compare $(ARGS)

compare-avx2: $(VENV)/.bench
	$(ONE_THREAD) $(AVX2) OPENBLAS_CORETYPE=Haswell $(BIN)/python -m asv_bench.compare $(ARGS)

dashboard: $(VENV)/.bench
	$(BENCH) $(SHARED_CACHE) $(BIN)/python -m asv_bench.dashboard $(ARGS)

regress: $(VENV)/.test
	$(BENCH) $(SHARED_CACHE) $(BIN)/python -m asv_bench.regress $(ARGS)

bench: $(VENV)/.test
	$(BENCH) $(BIN)/python -m pytest asv_bench --benchmark-only --benchmark-max-time=0.3 \
		--benchmark-columns=min,median,iqr,rounds --benchmark-sort=name $(ARGS)

# pytest calls the asv classes in its own process, so asv itself needs only one family and the compile times.
bench-once: $(VENV)/.bench
	$(ONE_THREAD) FASTGNET_PROFILE=full $(BIN)/python -m pytest -n 2 asv_bench --benchmark-disable
	cd asv_bench && $(ASV) machine --yes > /dev/null
	cd asv_bench && $(ONE_THREAD) FASTGNET_PROFILE=quick $(ASV) run --python=same --quick --dry-run --show-stderr \
		--bench track_compile_time --bench ^mmatrix
