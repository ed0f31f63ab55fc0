"""Check an installed copy: its data files, and the paper's IGBM call.

Arguments such as `backend=baseline openmp=False` are what `wmlmc.get_config()` must report.
"""

import sys
from importlib import metadata
from importlib.resources import files

import wmlmc
from wmlmc.problems.paper import CASES

DATA_FILES = (
    "py.typed",
    "_kernels/_baseline.pyi",
    "_kernels/_cpu.pyi",
    "_kernels/random/joe_kuo.txt",
)
RMSE = 1e-3


def main(expectations):
    config = wmlmc.get_config()
    print(config)
    for name, wanted in (expectation.split("=") for expectation in expectations):
        if str(config[name]) != wanted:
            sys.exit(f"{name} should be {wanted}, but is {config[name]}")
    if missing := [name for name in DATA_FILES if not files(wmlmc).joinpath(name).is_file()]:
        sys.exit(f"not installed: {missing}")
    names = [file.name for file in metadata.files("wmlmc")]
    if any(name.startswith("libgomp-") for name in names) and "libgomp.txt" not in names:
        sys.exit("libgomp is bundled without its notice")

    case = CASES["igbm"]
    result = wmlmc.price(case.model, case.payoff, maturity=1.0, rmse=RMSE, rng=1)
    print(f"IGBM call: {result.value:.6f} +/- {result.rmse:.6f}, exact {case.exact_price}")
    if not (result.converged and abs(result.value - case.exact_price) < 4 * RMSE):
        sys.exit("the price is wrong")


if __name__ == "__main__":
    main(sys.argv[1:])
