"""The IGBM call of Li and Ware's paper, by plain, multilevel and weighted multilevel Monte Carlo.

Usage: python examples/demo.py [rmse]
"""

import argparse

import wmlmc
from wmlmc.problems.paper import CASES

CASE = CASES["igbm"]
# Plain Monte Carlo would take minutes at the default target, so it is given a looser one.
LOOSENING = 8


def row(name, target, value, rmse, cost, seconds):
    print(f"{name:<22}{target:>8}{value:>10}{rmse:>10}{cost:>10}{seconds:>10}")


def show(name, target, result):
    figures = f"{result.value:.4f}", f"{result.rmse:.1e}", f"{result.cost:.2e}"
    row(name, f"{target:g}", *figures, f"{result.seconds:.3f}")


def main(rmse):
    config = wmlmc.get_config()
    print(f"{CASE.model}\n{CASE.payoff}, one year; a PDE gives {CASE.exact_price:.4f}")
    print(f"Back end {config['backend']}, {config['threads']} thread(s)\n")

    print("The paper's set-up: Milstein, antithetic, pseudo-random")
    row("method", "target", "price", "rmse", "steps", "seconds")
    hierarchy = CASE.hierarchy()
    targets = {"mc": LOOSENING * rmse, "mlmc": rmse, "wmlmc": rmse}
    results = {
        method: wmlmc.estimate(hierarchy, rmse=target, method=method, sampling="random", rng=1)
        for method, target in targets.items()
    }
    for method, result in results.items():
        show(method, targets[method], result)

    # Samples grow as 1 / rmse^2 and, for a scheme of weak order 1, steps a path as 1 / rmse.
    growth = LOOSENING**3
    cost, seconds = growth * results["mc"].cost, growth * results["mc"].seconds
    row("mc (projected)", f"{rmse:g}", "not run", "", f"{cost:.0e}", f"{seconds:.0f}")
    print(f"Weights save a factor of {results['mlmc'].cost / results['wmlmc'].cost:.2f} in steps.")

    print("\nWith every option left to the library")
    result = wmlmc.price(CASE.model, CASE.payoff, maturity=1.0, rmse=rmse, rng=1)
    show(f"{result.method}, {result.sampling}", rmse, result)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rmse", nargs="?", type=float, default=1e-3)
    main(parser.parse_args().rmse)
