"""Gives each risk the shape and the labels of the argument that it is the derivative in."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, fields, replace
from typing import Any

import numpy as np

from wmlmc.multilevel import display, drawing
from wmlmc.multilevel.hierarchy import Output
from wmlmc.multilevel.moments import REPLICATES
from wmlmc.multilevel.result import Estimate, Result
from wmlmc.pricing.draft import Draft
from wmlmc.pricing.risk.arguments import Argument, Route
from wmlmc.pricing.risk.plan import RiskPlan

FLAT = "sensitivities"
"""The estimator sees all the sensitivities as one output of this name."""
MOST_ROWS, LARGEST = 8, 5
"""A longer risk prints only its largest entries."""
_PARTS = [each.name for each in fields(Estimate)]


@dataclass(frozen=True, eq=False)
class Risk(Estimate):
    """An `Estimate` whose axes may have labels: assets, times, spots or strikes, and trades."""

    axes: tuple[Sequence[Any] | None, ...] = ()
    name: str = ""
    of_total: bool = False
    """Whether it is the risk of the sum of several trades or strikes."""

    def to_dict(self) -> dict[str, Any]:
        """`labels` has a list for each axis, or None."""
        labels = [axis and display.json_ready(list(map(_plain, axis))) for axis in self.axes]
        return super().to_dict() | ({"labels": labels} if any(labels) else {})

    def plot(self) -> Any:
        """A matplotlib figure: bars for one axis, a heat map for two, and one a slice for three."""
        return drawing.plotter(self)

    def __str__(self) -> str:
        return display.as_text([], [[["", "value", "std error", "bias"], *self.rows()]]).lstrip(
            "\n"
        )

    def rows(self) -> list[list[str]]:
        value, error, bias, rmse = map(
            np.asarray, (self.value, self.standard_error, self.bias, self.rmse)
        )
        places = np.arange(value.size)
        if self.name.endswith(("corr", "cross_gamma")):
            i, j = np.unravel_index(places, value.shape)[:2]
            places = places[i + self.name.endswith("corr") <= j]
        left = len(places) - LARGEST if len(places) > MOST_ROWS else 0
        if left:
            largest = np.argsort(-np.nan_to_num(abs(value.ravel()[places])), kind="stable")
            places = places[np.sort(largest[:LARGEST])]
        rows = []
        for at in (np.unravel_index(place, value.shape) for place in places):
            labels = (
                _shown(axis[int(k)]) if axis else str(k)
                for axis, k in zip(self.axes, at, strict=True)
            )
            shown = (
                "nan"
                if np.isnan(value[at])
                else display.to_error(float(value[at]), float(rmse[at]))
            )
            name = f"{self.name}[{', '.join(labels)}]" if at else self.name
            rows.append([name, shown, f"{error[at]:.2g}", f"{bias[at]:.2g}"])
        return rows + [[f"and {left:,} smaller", "", "", ""]] * bool(left)


@dataclass(frozen=True, eq=False, repr=False)
class RiskResult(Result):
    """Its risks are `Risk`s, and print in one compact table."""

    def _report(self) -> tuple[list[str], list[display.Table]]:
        beside = {
            name: greek
            for name, greek in self.greeks.items()
            if self.labels and np.shape(greek.value) == np.shape(self.value) and not greek.of_total  # type: ignore[attr-defined]
        }
        lines, tables = Result._report(replace(self, greeks=beside, sensitivities={}))
        others = [greek for name, greek in self.greeks.items() if name not in beside]
        own = [
            [[heading, "value", "std error", "bias"], *(row for x in risks for row in x.rows())]  # type: ignore[attr-defined]
            for heading, risks in (
                ("Greek", others),
                ("sensitivity", [*self.sensitivities.values()]),
            )
            if risks
        ]
        first = int(np.ndim(self.value) > 0)
        return lines, [*tables[:first], *own, *tables[first:]]


def outputs_of(draft: Draft, shape: tuple[int, ...], total: bool) -> tuple[Output, ...]:
    """Return the outputs of the risks, each of `shape`. A rare payment sets a rare risk's size."""
    scales, plan = draft.scales, draft.bumps.plan
    if total:
        scales = [None if None in scales else sum(filter(None, scales), 0.0)]
    assets = (len(draft.model.initial_prices),) if draft.model.several else ()
    outputs = []
    for name, unit in plan.greek_scales.items():
        sizes = tuple([scale and scale * unit for scale in scales])
        axes = assets * {"rho": 0, "theta": 0, "cross_gamma": 2}.get(name, 1)
        outputs.append(Output(name, axes + shape, sizes if shape else sizes[0]))
    if units := plan.sensitivity_scales:
        sizes = tuple([scale and scale * unit for unit in units for scale in scales])
        outputs.append(Output(FLAT, (len(sizes),), sizes, binding=False))
    return tuple(outputs)


def reported(
    result: Result, plan: RiskPlan, assets: Any, total: bool, notes: Sequence[str]
) -> Result:
    """Return the result with its risks shaped. `assets` are the assets' labels, if any."""
    last = () if total or not np.ndim(result.value) else (result.labels or None,)
    greeks: dict[str, Estimate] = {}
    for name, greek in result.greeks.items():
        axes = (assets,) * (np.ndim(greek.value) - len(last)) + last
        greeks[name] = Risk(**vars(greek), axes=axes, name=name, of_total=total)
    sensitivities: dict[str, Estimate] = {}
    if plan.request.sensitivities:
        shape = np.shape(result.value) * bool(last)
        sensitivities = {x.name: x for x in _by_argument(result, plan, shape, last, total)}
        notes = [*notes, *_notes(plan)]
    changes: dict[str, Any] = {
        "greeks": greeks,
        "sensitivities": sensitivities,
        "notes": (*result.notes, *notes),
    }
    return RiskResult(**{x.name: getattr(result, x.name) for x in fields(Result)} | changes)


def _by_argument(
    result: Result, plan: RiskPlan, shape: tuple[int, ...], last: tuple[Any, ...], total: bool
) -> Iterator[Risk]:
    sampled = [*plan.risks[len(plan.greeks) :], *plan.pooled]
    flat = np.zeros((len(_PARTS), len(sampled), *shape))
    if sampled:
        flat[:] = np.reshape(astuple(result.sensitivities[FLAT]), flat.shape)
    pooled = flat[-1, len(sampled) - len(plan.pooled) :]
    np.minimum(pooled, REPLICATES - 1, out=pooled)
    factors = np.array([risk.entry.factor for risk in sampled]).reshape(-1, *[1] * len(shape))
    flat[0] *= factors
    flat[1:3] *= abs(factors)
    rows: dict[str, list[int]] = {}
    for row, risk in enumerate(sampled):
        rows.setdefault(risk.name, []).append(row)
    for argument in plan.arguments:
        parts = _filled(argument, flat[:, rows.get(argument.name, [])], shape)
        parts.flags.writeable = False
        found = dict(zip(_PARTS, map(display.plain, parts), strict=True))
        yield Risk(**found, axes=(*argument.axes, *last), name=argument.name, of_total=total)


def _filled(argument: Argument, found: Any, shape: tuple[int, ...]) -> Any:
    """What has no effect is exactly 0, and what is undefined is NaN."""
    parts = np.zeros((len(_PARTS), math.prod(argument.shape), *shape))
    parts[-1] = math.inf
    strides = np.cumprod([1, *argument.shape[:0:-1]])[::-1][: len(argument.shape)]
    places = np.array([entry.place for entry in argument.entries], np.int64)
    places = places.reshape(len(argument.entries), len(strides))
    known = np.array([entry.route is not Route.UNDEFINED for entry in argument.entries], bool)
    for each in (places, places[:, ::-1])[: 1 + (argument.name == "corr")]:
        parts[:, each[known] @ strides], parts[:, each[~known] @ strides] = found, math.nan
    return parts.reshape(len(_PARTS), *argument.shape, *shape)


def _notes(plan: RiskPlan) -> Iterator[str]:
    if plan.fallbacks:
        yield f"Sensitivities to {', '.join(plan.fallbacks)} fell back to bumps."
    undefined = [
        x.name for x in plan.arguments if any(y.route is Route.UNDEFINED for y in x.entries)
    ]
    if undefined:
        yield (
            f"Sensitivities to {', '.join(undefined)} are NaN: at this edge of its range the model "
            "lacks the noise that a move would bring. Move it slightly inside."
        )


def _plain(label: Any) -> Any:
    return label if isinstance(label, str | int | float) else str(label)


def _shown(label: Any) -> str:
    return f"{label:.4g}" if isinstance(label, numbers.Real) else str(label)
