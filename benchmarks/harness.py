"""Timing and reporting that the benchmarks share."""

import argparse
import statistics
import time
from pathlib import Path

from wmlmc.multilevel.display import as_text

OUTPUT = Path(__file__).parent / "output"


def parser(description):
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="a short run, to check the script")
    return options


def timed(function):
    """Seconds taken, and the result."""
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def interleaved(contenders, repeats):
    """Seconds of each named function, by repeat, after one call to warm up.

    They take turns, so that a machine whose speed drifts treats them alike.
    """
    for function in contenders.values():
        function()
    seconds = {name: [] for name in contenders}
    for _ in range(repeats):
        for name, function in contenders.items():
            seconds[name].append(timed(function)[0])
    return seconds


def median_ratio(numerators, denominators):
    return statistics.median(a / b for a, b in zip(numerators, denominators, strict=True))


def print_table(title, headings, rows):
    cells = [[f"{x:.3g}" if isinstance(x, float) else str(x) for x in row] for row in rows]
    print(as_text([title], [[headings, *cells]]), end="\n\n", flush=True)


def output_path(name):
    OUTPUT.mkdir(exist_ok=True)
    return OUTPUT / name
