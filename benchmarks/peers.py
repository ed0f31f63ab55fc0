"""Seconds to an achieved RMSE against QMCPy, QuantLib and FinancePy, on one thread.

    pip install --group peers
    python benchmarks/peers.py

Each library runs at a ladder of efforts, in several variants, and is credited with its best. The
error is measured over seeds against the true price. Only wmlmc and QMCPy's multilevel solvers
find their own steps and paths; the others are given them, and pay nothing for the search.
"""

import os

# The libraries read these as they load.
os.environ.update({f"{pool}_NUM_THREADS": "1" for pool in ("OMP", "OPENBLAS", "MKL", "NUMBA")})

import json
from importlib.metadata import version
from typing import NamedTuple

from contenders import with_financepy, with_qmcpy, with_quantlib, with_wmlmc
from frontier import LEGEND, Effort, measure, time_to
from harness import output_path, parser, print_table
from matplotlib.figure import Figure

FULL = Effort(longest_run=0.25, rung_seconds=1.5, fewest_seeds=9, most_seeds=100)
QUICK = Effort(longest_run=0.02, rung_seconds=0.05, fewest_seeds=3, most_seeds=9)
MODULES = (with_wmlmc, with_qmcpy, with_quantlib, with_financepy)
COLOURS = {
    "wmlmc": "black",
    "QMCPy CubMLQMC": "tab:blue",
    "QMCPy CubMLMC": "tab:blue",
    "QMCPy one net": "tab:purple",
    "QuantLib": "tab:red",
    "FinancePy": "tab:green",
}
UNTARGETED = ("QMCPy one net",)


class Race(NamedTuple):
    title: str
    accuracies: tuple[float, ...]
    target: int


RACES = {
    "continuous_asian": Race("Continuous Asian", (1e-3, 2e-4), 30),
    "random_asian": Race("Continuous Asian, pseudo-random", (5e-3,), 50),
    "heston": Race("Heston call", (1e-2, 1e-3), 30),
    "barrier": Race("Continuous barrier", (1e-2, 1e-3), 30),
    "discrete_asian": Race("12-fixing Asian", (1e-2, 1e-3, 2e-4), 30),
}


def run(name, effort):
    """Pairs of a variant and its rungs."""
    entrants = [getattr(module, name) for module in MODULES if hasattr(module, name)]
    variants = [variant for entrant in entrants for variant in entrant()]
    return list(zip(variants, measure(variants, effort), strict=True))


def print_variants(race, curves):
    headings = ["library", "settings", "top rung: s", "RMSE", "seeds"]
    for accuracy in race.accuracies:
        headings += [f"s to {accuracy:.0e}", "how"]
    rows = [
        [variant.library, variant.settings, *rungs[-1][1:]]
        + [cell for accuracy in race.accuracies for cell in time_to(accuracy, variant, rungs)]
        for variant, rungs in curves
    ]
    print_table(race.title, headings, rows)


def fastest(curves, accuracy):
    """The time and settings of each library's best variant."""
    times = sorted((time_to(accuracy, *curve), curve[0][:2]) for curve in curves)
    return {library: (time, settings) for time, (library, settings) in reversed(times)}


def summary_rows(race, curves):
    for accuracy in race.accuracies:
        peers = fastest(curves, accuracy)
        ours, _ = peers.pop("wmlmc")
        for library, (time, settings) in sorted(peers.items(), key=lambda item: item[1]):
            ratio = time.seconds / ours.seconds
            target = "" if library in UNTARGETED else f"{race.target}x"
            verdict = "met" if ratio >= race.target else "MISSED"
            verdict = "PEER WINS" if ratio < 1 else target and verdict
            ratios = [f"{ratio:,.1f}x", target, verdict]
            yield [race.title, f"{accuracy:.0e}", *ours, library, settings, *time, *ratios]


def plot(results):
    rows = (len(results) + 2) // 3
    figure = Figure(figsize=(15, 5 * rows), layout="constrained")
    figure.suptitle("Seconds against achieved RMSE, one thread. Faint: slower variants.")
    for position, (name, curves) in enumerate(results.items(), 1):
        race, axes = RACES[name], figure.add_subplot(rows, 3, position)
        best = fastest(curves, min(race.accuracies))
        for variant, rungs in curves:
            bold = best[variant.library][1] == variant.settings
            label = f"{variant.library}: {variant.settings}"
            style = {"marker": "o", "label": label} if bold else {"alpha": 0.3, "linewidth": 1}
            points = [rung.rmse for rung in rungs], [rung.seconds for rung in rungs]
            axes.loglog(*points, color=COLOURS[variant.library], **style)
        for accuracy in race.accuracies:
            axes.axvline(accuracy, color="grey", linestyle=":")
        axes.set(title=race.title, xlabel="achieved RMSE", ylabel="seconds")
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), frameon=False)
    figure.savefig(output_path("peers.png"), dpi=100)


def save(results):
    records = [
        {"problem": name, "library": variant.library, "settings": variant.settings} | rung._asdict()
        for name, curves in results.items()
        for variant, rungs in curves
        for rung in rungs
    ]
    output_path("peers.json").write_text(json.dumps(records, indent=1))


def main():
    options = parser(__doc__.splitlines()[0])
    options.add_argument("--only", nargs="+", choices=RACES, default=list(RACES))
    arguments = options.parse_args()
    print(", ".join(f"{name} {version(name)}" for name in ("qmcpy", "QuantLib", "financepy")))
    print(LEGEND, end="\n\n")
    results = {}
    for name in arguments.only:
        results[name] = run(name, QUICK if arguments.quick else FULL)
        print_variants(RACES[name], results[name])
    print_table(
        "Seconds to an achieved RMSE, against each library's best variant",
        ["work", "RMSE", "ours", "how", "peer", "settings", "theirs", "how", "ratio", "target", ""],
        [row for name, curves in results.items() for row in summary_rows(RACES[name], curves)],
    )
    save(results)
    plot(results)
    print(f"Wrote {output_path('peers.png')} and {output_path('peers.json')}")


if __name__ == "__main__":
    main()
