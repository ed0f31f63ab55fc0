"""What the library costs its host: memory, import time, call overhead and Ctrl-C latency.

Linux only: memory is read from /proc.
"""

import gc
import os
import signal
import statistics
import subprocess
import sys
import time
from functools import partial

import harness

import wmlmc

BASE = wmlmc.GBM(s0=100, sigma=0.2, rate=0.05)
IGBM = wmlmc.IGBM(s0=100, kappa=2, theta=100, sigma=0.2, rate=0.05)
CALL = wmlmc.European(100)
PATHS = wmlmc.PathHierarchy(IGBM, CALL, maturity=1, scheme="milstein", base_steps=1)


def in_fresh_python(code):
    """With bytecode cached, as it is after `pip install`."""
    cache = {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": harness.output_path("bytecode")}
    return subprocess.check_output([sys.executable, "-c", code], text=True, env=os.environ | cache)


def megabytes(status, field):
    return int(status.partition(f"{field}:")[2].split()[0]) * 1024 / 1e6


def peak_above_import(samples):
    before, after = in_fresh_python(f"""
import wmlmc
print(open("/proc/self/status").read(), "---")
from wmlmc import *
sample_level({PATHS!r}, 2, {samples}, rng=1)
print(open("/proc/self/status").read())
""").split("---")
    return megabytes(after, "VmHWM") - megabytes(before, "VmRSS")


def leak(calls):
    """Growth in megabytes and in Python's allocations, once the caches are warm."""

    def usage_after(seeds):
        for seed in seeds:
            sampling = "sobol" if seed % 2 else "random"
            call = wmlmc.European(95 + seed * 1e-3)
            wmlmc.price(IGBM, call, maturity=1, rmse=0.1, rng=seed, sampling=sampling)
        gc.collect()
        with open("/proc/self/status", encoding="utf-8") as status:
            return megabytes(status.read(), "VmRSS"), sys.getallocatedblocks()

    warm_up = 1000
    before, after = usage_after(range(warm_up)), usage_after(range(warm_up, warm_up + calls))
    return after[0] - before[0], after[1] - before[1]


def import_seconds(statement="import wmlmc"):
    code = f"import time, numpy; t = time.perf_counter(); {statement}; print(time.perf_counter()-t)"
    return float(in_fresh_python(code))


def interrupt_latency(work, delay):
    """From a timer's signal, handled as Ctrl-C is, to the caller's `except`."""
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    due = time.perf_counter() + delay
    # Python drops an interrupt that lands in a weak reference's callback, so the timer repeats.
    signal.setitimer(signal.ITIMER_REAL, delay, 2.0)
    try:
        work()
    except KeyboardInterrupt:
        return time.perf_counter() - due
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    raise RuntimeError("the work ended before the signal")


def latency_rows(repeats):
    finest = PATHS.max_level
    works = {
        "a long run": partial(wmlmc.estimate, PATHS, budget=1e12, sampling="random"),
        "2^14 steps": partial(wmlmc.sample_level, PATHS, 14, 10**12),
        f"2^{finest} steps": partial(wmlmc.sample_level, PATHS, finest, 10**12),
    }
    for name, work in works.items():
        for threads in (1, 2):
            delays = [0.2 + 0.6 * repeat / repeats for repeat in range(repeats)]
            worst = max(interrupt_latency(partial(work, threads=threads), at) for at in delays)
            yield [f"Ctrl-C in {name}, threads={threads}, worst of {repeats} (s)", worst, 0.2]


def main():
    quick = harness.parser(__doc__).parse_args().quick
    calls, repeats = (200, 2) if quick else (10_000, 7)
    base_call = partial(wmlmc.price, BASE, CALL, maturity=1, rmse=1e-2)
    call_seconds = harness.interleaved({"call": base_call}, 50 * repeats)["call"]
    loading = "from wmlmc import GBM, European, price"
    import_seconds(loading)  # fills the cache
    imports = [import_seconds() for _ in range(repeats)]
    loads = [import_seconds(loading) for _ in range(repeats)]
    memory, allocations = leak(calls)
    rows = [
        ["import wmlmc after NumPy, median (ms)", 1e3 * statistics.median(imports), 50],
        ["the same, with the pricer loaded (ms)", 1e3 * statistics.median(loads), ""],
        ["Base call at rmse 1e-2, median (ms)", 1e3 * statistics.median(call_seconds), 2],
        [f"memory growth over {calls:,} calls (MB)", memory, 1],
        ["Python allocations kept, per call", allocations / calls, 0.1],
        *(
            [f"peak above the import, {samples:.0e} samples (MB)", peak_above_import(samples), 30]
            for samples in (10**6, 10**7 if quick else 10**9)
        ),
        *latency_rows(repeats),
    ]
    harness.print_table("Embedding", ["figure", "measured", "at most"], rows)


if __name__ == "__main__":
    main()
