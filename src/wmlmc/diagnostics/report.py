"""What the convergence test returns."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from wmlmc import _checks
from wmlmc.multilevel import display, drawing
from wmlmc.multilevel.box import Index
from wmlmc.multilevel.moments import Moments
from wmlmc.multilevel.result import Number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RATES = ("alpha", "beta", "gamma")


@dataclass(frozen=True)
class LevelDiagnostics:
    """One node. With several outputs, the fields from `mean` on have an entry for each."""

    index: int | Index
    samples: int
    cost: float
    """The cost of one sample."""
    check: float
    """The worst gap between a coarse mean here and the fine mean below, in standard errors."""
    mean: Number
    """The mean of the correction, or at the origin of the value itself."""
    variance: Number
    kurtosis: Number
    """The kurtosis of the correction, or NaN where it does not vary."""
    fine_mean: Number
    fine_variance: Number
    correlation: Number
    """The correlation of the fine value with what the correction subtracts from it."""
    decorrelation: Number
    """sqrt(1 - correlation^2), to full precision."""
    weight: Number
    """The weight of the fine value in the optimal estimator, which is the paper's Theta."""
    wmlmc_samples: Number
    """The count that gives the weighted estimator a variance of 1. Divide by the variance
    wanted."""
    mlmc_samples: Number
    """The same for the unweighted estimator, from its best origin."""


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """A convergence test. Several outputs add a last axis; several indices add one to the rates."""

    levels: tuple[LevelDiagnostics, ...]
    alpha: Number
    """The mean correction falls by 2^alpha a level. NaN if the samples do not show it."""
    beta: Number
    """Its variance falls by 2^beta."""
    gamma: Number
    """A sample's cost grows by 2^gamma. It has no axis for outputs."""
    work: Mapping[str, Number]
    """Cost times variance, by method. "mc" is NaN unless the set has one finest index."""
    problems: tuple[str, ...]
    """The checks that failed."""
    outputs: tuple[str, ...]
    """The outputs' names."""
    moments: Mapping[Index, Moments]
    """The moments from which all of these were computed."""

    @property
    def gain(self) -> Number:
        """The work of MLMC, from its best origin, over that of weighted MLMC."""
        plain, weighted = np.asarray(self.work["mlmc"]), np.asarray(self.work["wmlmc"])
        free = np.where(plain > 0, np.inf, 1.0)
        return display.plain(np.divide(plain, weighted, out=free, where=weighted > 0))

    def output(self, which: int | str) -> Diagnostics:
        """Return the test of one output, given by position or name."""
        if isinstance(which, str):
            which = self.outputs.index(_checks.choice("output", which, self.outputs))
        at = _checks.integer("output", which, at_most=len(self.outputs) - 1)
        if not np.ndim(self.work["wmlmc"]):
            return self

        def pick(numbers: Any) -> Any:
            return display.plain(numbers[..., at]) if isinstance(numbers, np.ndarray) else numbers

        return replace(
            self,
            levels=tuple(LevelDiagnostics(*map(pick, vars(row).values())) for row in self.levels),
            alpha=pick(self.alpha),
            beta=pick(self.beta),
            work={method: pick(work) for method, work in self.work.items()},
            outputs=(self.outputs[at],),
            moments={index: one_output(moments, at) for index, moments in self.moments.items()},
        )

    def to_dict(self) -> dict[str, Any]:
        """Return plain data for JSON. `pandas.DataFrame(test.to_dict()["levels"])` is the table."""
        names = (*RATES, "gain", "problems", "outputs")
        return {
            **{name: display.json_ready(getattr(self, name)) for name in names},
            "work": {method: display.json_ready(work) for method, work in self.work.items()},
            "levels": [
                {name: display.json_ready(entry) for name, entry in vars(level).items()}
                for level in self.levels
            ],
        }

    def plot(self, output: int | str = 0) -> Figure:
        """Plot one output's convergence, weights and predicted costs. Needs matplotlib."""
        figure: Figure = drawing.plotter(self.output(output))
        return figure

    def __str__(self) -> str:
        return display.as_text(*self._report())

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={getattr(self, name)!r}" for name in (*RATES, "gain"))
        return f"Diagnostics({listed}, problems={self.problems!r})"

    def _repr_html_(self) -> str:
        return display.as_html(*self._report())

    def _report(self) -> tuple[list[str], list[display.Table]]:
        tests = [self.output(at) for at in range(len(self.outputs))]
        lines = [f"PROBLEM: {problem}" for problem in self.problems]
        lines = lines or ["The telescoping and kurtosis checks pass."]
        if len(tests) > 1:
            lines.append(f"The table of levels is for {self.outputs[0]}.")
        summary = [
            ["output", *RATES, *(f"{method} work" for method in self.work), "gain"],
            *map(_summary_row, tests),
        ]
        name = "level" if isinstance(self.levels[0].index, int) else "index"
        levels = [[name, *_COLUMNS], *map(_level_row, tests[0].levels)]
        return lines, [summary, levels]


def one_output(moments: Moments, output: int) -> Moments:
    """Return one output's moments, with no axis for outputs."""
    return replace(moments.of_outputs([output]), several=False)


_COLUMNS = {
    "cost": ("cost", ".4g"),
    "mean": ("mean", ".3e"),
    "variance": ("variance", ".2e"),
    "fine mean": ("fine_mean", "#.5g"),
    "fine var": ("fine_variance", ".2e"),
    "kurtosis": ("kurtosis", ".1f"),
    "check": ("check", ".1f"),
    "correlation": ("correlation", ".6f"),
    "weight": ("weight", ".4f"),
}


def _cell(numbers: Number, style: str) -> str:
    return ", ".join("-" if math.isnan(x) else format(x, style) for x in np.ravel(numbers))


def _summary_row(test: Diagnostics) -> list[str]:
    return [
        *test.outputs,
        *(_cell(getattr(test, rate), "z.2f") for rate in RATES),
        *(_cell(work, ".3g") for work in test.work.values()),
        _cell(test.gain, ".2f"),
    ]


def _level_row(level: LevelDiagnostics) -> list[str]:
    cells = (_cell(getattr(level, field), style) for field, style in _COLUMNS.values())
    return [str(level.index), *cells]
