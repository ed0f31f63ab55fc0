"""A book of sixty trades on shared paths, against the same trades one by one."""

from functools import partial
from statistics import median

import numpy as np
from harness import interleaved, median_ratio, parser, print_table

import wmlmc

TARGET = 5.0
HESTON = wmlmc.Heston(100, 0.04, 1.5, 0.04, 0.6, -0.7, rate=0.03)
MONTHS = np.arange(1, 13) / 12
STRIKES = np.linspace(81, 119, 20)
BOOK = [
    *(wmlmc.Asian(strike, fixings=MONTHS) for strike in STRIKES),
    *(wmlmc.Barrier(strike, strike + 30, "up-out", monitoring=MONTHS) for strike in STRIKES),
    *(wmlmc.Lookback(strike, monitoring=MONTHS) for strike in STRIKES),
]


def main():
    quick = parser(__doc__).parse_args().quick
    rows = []
    for rmse in (0.02,) if quick else (0.02, 0.005):
        price = partial(wmlmc.price, HESTON, maturity=1.0, rmse=rmse, rng=1, threads=1)
        ways = {"apart": lambda price=price: list(map(price, BOOK)), "book": partial(price, BOOK)}
        gaps = ways["book"]().value - [each.value for each in ways["apart"]()]
        np.testing.assert_array_less(abs(gaps), 6 * rmse)
        seconds = interleaved(ways, 1 if quick else 5)
        rows.append([rmse, *map(median, seconds.values()), median_ratio(*seconds.values()), TARGET])
    print_table(
        "Sixty monthly Asians, barriers and lookbacks under Heston, one thread",
        ["rmse", "one by one, s", "as a book, s", "speed-up", "at least"],
        rows,
    )


if __name__ == "__main__":
    main()
