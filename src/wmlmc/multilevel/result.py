"""What a run returns."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, is_dataclass
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from wmlmc import _checks
from wmlmc.multilevel import display, drawing, frames
from wmlmc.multilevel.box import Group, Index
from wmlmc.multilevel.hierarchy import Technique

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Number = Any
"""A float for one output; an array for several."""
MOST_ROWS, FIRST_ROWS = 200, 10
"""A longer table of outputs shows only its first rows."""


def _same_fields(a: Any, b: Any) -> Any:
    return _equal(a, b) if type(a) is type(b) else NotImplemented


def _equal(a: Any, b: Any) -> bool:
    """Compare field by field and entry by entry. An unknown bias equals another."""
    if is_dataclass(a):
        names = [each.name for each in fields(a) if each.compare]
        return type(a) is type(b) and all(_equal(getattr(a, x), getattr(b, x)) for x in names)
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(_equal(a[key], b[key]) for key in a)
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(_equal, a, b))
    numbers = all(isinstance(each, float | np.ndarray) for each in (a, b))
    return bool(np.array_equal(a, b, equal_nan=numbers))


@dataclass(frozen=True)
class Estimate:
    """A value and its error."""

    value: Number
    standard_error: Number
    bias: Number
    """An estimate of the size of the discretisation error. NaN if no level shows it."""
    degrees_of_freedom: Number
    """The degrees of freedom of the standard error."""

    __eq__ = _same_fields

    def __hash__(self) -> int:
        return hash(self.value)  # not of the bias, which may be NaN

    @property
    def rmse(self) -> Number:
        return display.plain(np.hypot(self.standard_error, np.nan_to_num(self.bias)))

    def confidence_interval(self, confidence_level: float = 0.95) -> tuple[Number, Number]:
        """Return `(low, high)`: Student's interval for the sampling error, widened by the bias."""
        from scipy.special import stdtrit

        level = _checks.real("confidence_level", confidence_level)
        if not 0 < level < 1:
            raise ValueError(f"confidence_level must be between 0 and 1, got {confidence_level!r}")
        quantile = stdtrit(np.minimum(self.degrees_of_freedom, 1e9), 0.5 + 0.5 * level)
        radius = quantile * self.standard_error + np.nan_to_num(self.bias)
        return display.plain(self.value - radius), display.plain(self.value + radius)

    def to_dict(self) -> dict[str, Any]:
        """Return plain data that `json.dumps` accepts. NaN and infinity become None."""
        names = ("value", "standard_error", "bias", "rmse")
        return {name: display.json_ready(getattr(self, name)) for name in names}

    def to_frame(self) -> Any:
        """Return a pandas table with a row for each entry: its value, standard error and bias."""
        return frames.estimate_frame(self)

    def _table_rows(self, name: str, most: int | None = None) -> list[list[str]]:
        """Return the name, value, standard error and bias, for each entry up to the `most`."""
        value, error, bias, rmse = map(
            np.asarray, (self.value, self.standard_error, self.bias, self.rmse)
        )
        return [
            [
                f"{name}{list(at) if at else ''}",
                display.to_error(float(value[at]), float(rmse[at])),
                f"{error[at]:.2g}",
                f"{bias[at]:.2g}",
            ]
            for at in islice(np.ndindex(value.shape), most)
        ]


@dataclass(frozen=True)
class Level:
    """One node's part in the value."""

    index: int | Index
    samples: int
    cost: float
    """The cost of all the node's samples."""
    mean: Number
    """The mean of the unweighted correction, or at the origin of the value itself."""
    variance: Number
    """The variance of one sample of the same quantity."""
    weight: Number
    """The weight of the node's own fine value, which is the paper's Theta."""
    standard_error: Number
    """The standard error of the node's term in the estimate."""
    failures: int = 0
    """Samples that failed and were skipped. They count in `cost`, and not in `samples`."""

    __eq__ = _same_fields


@dataclass(frozen=True)
class Result(Estimate):
    """An estimate, with how it was reached. `cost` and `seconds` include any earlier runs."""

    converged: bool
    cost: float
    seconds: float = field(compare=False)
    levels: tuple[Level, ...]
    greeks: dict[str, Estimate]
    method: str
    sampling: str
    techniques: tuple[Technique, ...] = ()
    """The controls and other techniques that the run chose after its pilot."""
    labels: tuple[str, ...] = ()
    """The names of a book's trades."""
    sensitivities: dict[str, Estimate] = field(default_factory=dict)
    """The derivatives with respect to the model's arguments. They had no target."""
    notes: tuple[str, ...] = ()
    """What else a reader should know of how the figures were reached."""
    bounds: tuple[Number, Number] | None = None
    """Under early exercise, the low and the high estimate. Each has its sampling error."""
    boundary: Any = field(default=None, compare=False)
    """For one early-exercise trade on one asset, rows of a time and a price at which the rule
    switches between holding and exercise. Any variance or short rate is at its starting value."""
    strikes: tuple[float, ...] = ()
    """The strikes of a payoff that lists several."""

    __eq__ = _same_fields

    @property
    def failures(self) -> dict[int | Index, int]:
        """By level, the samples that were skipped, where there were any."""
        return {level.index: level.failures for level in self.levels if level.failures}

    def to_dict(self) -> dict[str, Any]:
        """Return plain data for JSON. Its `"levels"` make a `pandas.DataFrame`."""
        return {
            **({"labels": list(self.labels)} if self.labels else {}),
            **super().to_dict(),
            **({"bounds": list(map(display.json_ready, self.bounds))} if self.bounds else {}),
            "converged": self.converged,
            "cost": self.cost,
            "seconds": self.seconds,
            "method": self.method,
            "sampling": self.sampling,
            "levels": [
                {name: display.json_ready(entry) for name, entry in vars(level).items()}
                for level in self.levels
            ],
            "techniques": [
                {"name": name, "weight": display.json_ready(weight)}
                for name, weight in self.techniques
            ],
            "greeks": {name: greek.to_dict() for name, greek in self.greeks.items()},
            "sensitivities": {name: each.to_dict() for name, each in self.sensitivities.items()},
            "notes": list(self.notes),
        }

    def to_frame(self) -> Any:
        """Return a pandas table with a row for each output, such as a trade or a strike.

        Each Greek has columns such as `delta` and `delta_standard_error`, or `delta[SPX]` for one
        of several assets, and each sensitivity such as `d_sigma`. Risks of the total have a row.
        """
        return frames.result_frame(self)

    def plot(self) -> Figure:
        """Plot samples, weights and costs by level, and any exercise boundary. Needs matplotlib."""
        figure: Figure = drawing.plotter(self)
        return figure

    def __str__(self) -> str:
        return display.as_text(*self._report())

    def __repr__(self) -> str:
        return (
            f"Result(value={self.value!r}, standard_error={self.standard_error!r}, "
            f"bias={self.bias!r}, converged={self.converged}, cost={self.cost:g})"
        )

    def _repr_html_(self) -> str:
        return display.as_html(*self._report())

    def _report(self) -> tuple[list[str], list[display.Table]]:
        lines: list[str] = []
        tables: list[display.Table] = []
        estimates = {"value": self, **self.greeks}
        if np.ndim(self.value) == 0:
            bias = "not estimated" if math.isnan(self.bias) else f"{self.bias:.2g}"
            lines.append(
                f"{display.to_error(self.value, self.rmse)} +/- {self.rmse:.2g}"
                f"  (standard error {self.standard_error:.2g}, bias {bias})"
            )
            del estimates["value"]
        status = "converged" if self.converged else "NOT CONVERGED"
        lines.append(
            f"{self.method}, {self.sampling} sampling, {status}: "
            f"cost {self.cost:.3g} in {self.seconds:.2g} s"
        )
        lines += self.notes
        if self.labels:
            tables.append(_trade_table(self.labels, estimates))
        elif estimates:
            tables.append(_estimate_table("output", estimates))
        if self.sensitivities:
            tables.append(_estimate_table("sensitivity", self.sensitivities))
        first = " [0]" if np.ndim(self.value) else ""
        if self.techniques:
            tables.append(_technique_table(self.techniques))
        if self.levels:
            name = {int: "level", Group: "models"}.get(type(self.levels[0].index), "index")
            heads = [head + first for head in ("mean", "variance", "weight")]
            rows = [[name, "samples", "cost", *heads, "failures"], *map(_level_row, self.levels)]
            tables.append(rows if self.failures else [row[:-1] for row in rows])
        return lines, tables


def _technique_table(techniques: Sequence[Technique], most: int = 8) -> display.Table:
    """With several outputs, a control shows the range of its weights among those that use it."""
    table = [["using", "weight"]]
    for name, weight in techniques[:most]:
        used = [] if weight is None else sorted(each for each in np.ravel(weight) if each)
        ends = dict.fromkeys(f"{each:.4f}" for each in used[:1] + used[-1:])
        table.append([name, " to ".join(ends)])
    if len(techniques) > most:
        table.append([f"and {len(techniques) - most} more in `techniques`", ""])
    return table


def _estimate_table(heading: str, estimates: dict[str, Estimate]) -> display.Table:
    rows = []
    for name, each in estimates.items():
        size = np.size(each.value)
        rows += each._table_rows(name, None if size <= MOST_ROWS else FIRST_ROWS)
        if size > MOST_ROWS:
            rows.append([f"and {size - FIRST_ROWS:,} more", "", "", ""])
    return [[heading, "value", "std error", "bias"], *rows]


def _trade_table(labels: tuple[str, ...], estimates: dict[str, Estimate]) -> display.Table:
    """Return a table with a row a trade, and two columns for each Greek."""
    table = [["trade"], *([label] for label in labels)]
    for name, estimate in estimates.items():
        cells, shown = estimate._table_rows(name), 4 if name == "value" else 3
        for block, at in enumerate(np.ndindex(estimate.value.shape[:-1])):
            table[0] += [f"{name}{list(at) if at else ''}", "std error", "bias"][: shown - 1]
            for row, entry in zip(table[1:], cells[block * len(labels) :], strict=False):
                row += entry[1:shown]
    return table


def _level_row(level: Level) -> list[str]:
    mean, variance, weight = (np.ravel(x)[0] for x in (level.mean, level.variance, level.weight))
    return [
        str(level.index),
        f"{level.samples:,}",
        f"{level.cost:.2e}",
        f"{mean:.3e}",
        f"{variance:.2e}",
        f"{weight:.4f}",
        f"{level.failures:,}",
    ]
