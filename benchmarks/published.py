"""Price a table of published prices with default options, and compare.

The table is not part of the project. Its columns are id, model, model_params (JSON), payoff,
payoff_params (JSON), maturity, rate, dividend, value and stated_precision.
"""

import csv
import json
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import parser, print_table

import wmlmc

MODELS = {
    "gbm": wmlmc.GBM,
    "gbm_multi": wmlmc.MultiGBM,
    "heston": wmlmc.Heston,
    "merton": wmlmc.Merton,
    "cev": wmlmc.CEV,
}


class Row(NamedTuple):
    name: str
    model: object
    payoff: object
    maturity: float
    greek: str | None
    value: float
    precision: float

    @property
    def rmse(self):
        return self.value * (2e-3 if "andersen" in self.name else 5e-4)

    def price(self, rmse, **options):
        """The whole result, and the estimate of the published quantity."""
        greeks = (self.greek,) if self.greek else ()
        result = wmlmc.price(
            self.model, self.payoff, maturity=self.maturity, rmse=rmse, greeks=greeks, **options
        )
        return result, result.greeks[self.greek] if self.greek else result


def read_model(fields):
    parameters = json.loads(fields["model_params"])
    if fields["model"] == "cir":
        return wmlmc.CIR(s0=parameters.pop("r0"), **parameters)
    rate, dividend = float(fields["rate"]), json.loads(fields["dividend"])
    return MODELS[fields["model"]](**parameters, rate=rate, dividend=dividend)


def read_payoff(name, terms):
    strike, kind = terms.get("strike"), terms.get("type")
    match name:
        case "european":
            return wmlmc.European(strike, kind=kind)
        case "cash_or_nothing":
            return wmlmc.Digital(strike, terms["cash"], kind=kind)
        case "asset_or_nothing":
            return wmlmc.AssetOrNothing(strike, kind=kind)
        case "asian":
            fixings = None
            if terms["monitoring"] == "discrete":
                span = terms["first_fixing"], terms["last_fixing"]
                fixings = np.linspace(*span, terms["n_fixings"])
            return wmlmc.Asian(strike, terms["average"], fixings, kind=kind)
        case "barrier":
            return wmlmc.Barrier(
                strike, terms["barrier"], terms["kind"], terms["rebate"], kind=kind
            )
        case "lookback":
            return wmlmc.Lookback(strike, terms["running_extremum"], kind=kind)
        case "basket":
            return wmlmc.Basket(strike, terms["weights"], kind=kind)
        case "max":
            return wmlmc.BestOf(strike, kind=kind)
        case "min":
            return wmlmc.WorstOf(strike, kind=kind)
        case "zero_coupon_bond":
            return wmlmc.ZeroCouponBond(terms["face"])
    raise ValueError(f"unknown payoff {name!r}")


def read_rows(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return [
            Row(
                fields["id"],
                read_model(fields),
                read_payoff(fields["payoff"], terms := json.loads(fields["payoff_params"])),
                float(fields["maturity"]),
                terms.get("output"),
                float(fields["value"]),
                float(fields["stated_precision"]),
            )
            for fields in csv.DictReader(file)
        ]


def main():
    options = parser(__doc__)
    options.add_argument("table", type=Path)
    options.add_argument("--seed", type=int, default=1)
    arguments = options.parse_args()
    if not arguments.table.exists():
        sys.exit(f"{arguments.table} does not exist: give the path of a table of prices")
    lines, failures = [], 0
    for row in read_rows(arguments.table):
        rmse = row.rmse * (10 if arguments.quick else 1)
        result, estimate = row.price(rmse, rng=arguments.seed)
        error = estimate.value - row.value
        passed = result.converged and abs(error) <= 4 * rmse + row.precision
        failures += not passed
        verdict = "ok" if passed else "FAILED"
        lines.append(
            [row.name, f"{row.value:.7g}", f"{error / rmse:+.2f}", f"{result.seconds:.3f}", verdict]
        )
    headings = ["row", "published", "error / rmse", "seconds", ""]
    print_table("Targets: within 4 rmse plus the row's precision", headings, lines)
    sys.exit(f"{failures} rows failed" if failures else 0)


if __name__ == "__main__":
    main()
