"""A book of sixty trades on shared paths, against the same trades one by one."""

from functools import partial

import numpy as np
from desk_trades import HESTON, every
from harness import parser, print_table, timed

import wmlmc

TARGET = 5.0
MONTHS = every(12)
STRIKES = np.linspace(81, 119, 20)
BOOK = [
    *(wmlmc.Asian(strike, fixings=MONTHS) for strike in STRIKES),
    *(wmlmc.Barrier(strike, strike + 30, "up-out", monitoring=MONTHS) for strike in STRIKES),
    *(wmlmc.Lookback(strike, monitoring=MONTHS) for strike in STRIKES),
]


def times(rmse, seed):
    price = partial(wmlmc.price, HESTON, maturity=1.0, rmse=rmse, rng=seed, threads=1)
    apart, singles = timed(lambda: [price(each).value for each in BOOK])
    together, book = timed(partial(price, BOOK))
    np.testing.assert_array_less(abs(book.value - singles), 8 * rmse)
    return apart, together


def main():
    quick = parser(__doc__).parse_args().quick
    times(0.02, 100)  # loads the code
    rows = []
    for rmse in (0.02,) if quick else (0.02, 0.005, 0.002):
        apart, together = np.mean([times(rmse, seed) for seed in range(1 if quick else 12)], axis=0)
        rows.append([rmse, apart, together, apart / together, TARGET])
    print_table(
        "Sixty monthly Asians, barriers and lookbacks under Heston, one thread",
        ["rmse", "one by one, s", "as a book, s", "speed-up", "at least"],
        rows,
    )


if __name__ == "__main__":
    main()
