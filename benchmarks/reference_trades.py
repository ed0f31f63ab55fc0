"""Price a file of reference trades with default options, and compare.

The file is not part of the project. It is a JSON list of trades, each with id, family, maturity,
value and precision, and with model and payoff as Python expressions in wmlmc's names. They are
evaluated, so run only a file that you trust.
"""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import parser, print_table

import wmlmc

SHARES = {"variance_swap": 2e-3, "deep_otm": 1e-2, "american_heston": 1e-3, "bermudan_multi": 1e-3}
USUAL_SHARE, EXERCISE_SHARE = 5e-4, 2e-4
"""Of a trade's value, as its target."""


class Trade(NamedTuple):
    id: str
    family: str
    model: str
    payoff: str
    maturity: float
    value: float
    precision: float

    @property
    def exercisable(self):
        return self.payoff.startswith(("American", "Bermudan"))

    @property
    def rmse(self):
        usual = EXERCISE_SHARE if self.exercisable else USUAL_SHARE
        return abs(self.value) * SHARES.get(self.family, usual)

    def price(self, rmse, **options):
        names = {name: getattr(wmlmc, name) for name in wmlmc.__all__} | {"np": np}
        model, payoff = eval(self.model, names), eval(self.payoff, names)
        return wmlmc.price(model, payoff, maturity=self.maturity, rmse=rmse, **options)

    def agrees(self, result, rmse):
        return result.converged and abs(result.value - self.value) <= 4 * rmse + self.precision


def read_trades(path):
    return [
        Trade(*(fields[name] for name in Trade._fields))
        for fields in json.loads(Path(path).read_text("utf-8"))
    ]


def main():
    options = parser(__doc__)
    options.add_argument("trades", type=Path)
    options.add_argument("--only", nargs="+", default=[""], help="ids that begin so")
    options.add_argument("--seed", type=int, default=1)
    options.add_argument("--threads", type=int)
    options.add_argument("--max-cost", type=float, help="of one trade, in steps")
    given = options.parse_args()
    if not given.trades.exists():
        sys.exit(f"{given.trades} does not exist: give the path of a file of trades")
    warnings.simplefilter("ignore", wmlmc.ConvergenceWarning)
    limit = {"max_cost": given.max_cost} if given.max_cost else {}
    lines = []
    for trade in read_trades(given.trades):
        if not trade.id.startswith(tuple(given.only)):
            continue
        rmse, start = trade.rmse * (10 if given.quick else 1), time.process_time()
        try:
            result = trade.price(rmse, rng=given.seed, threads=given.threads, **limit)
        except (NameError, TypeError, ValueError, wmlmc.BudgetError) as error:
            lines.append([trade.id, f"{trade.value:.7g}", "", "", "", f"FAILED: {error!s:.60}"])
            continue
        verdict = "ok" if trade.agrees(result, rmse) else "FAILED"
        figures = f"{(result.value - trade.value) / rmse:+.2f}", f"{result.seconds:.3f}"
        cpu = f"{time.process_time() - start:.3f}"
        verdict += "" if result.converged else ": not converged"
        lines.append([trade.id, f"{trade.value:.7g}", *figures, cpu, verdict])
    headings = ["trade", "reference", "error / rmse", "seconds", "CPU", ""]
    print_table("Targets: within 4 rmse plus the trade's precision", headings, lines)
    failures = sum(line[-1] != "ok" for line in lines)
    sys.exit(f"{failures} trades failed" if failures else 0)


if __name__ == "__main__":
    main()
