"""A table of implied volatilities with a row an expiry, as `LocalVol.from_implied` takes it."""

from __future__ import annotations

from collections.abc import Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from wmlmc import _checks, _labels
from wmlmc._checks import FloatArray
from wmlmc.pricing.implied.columns import check_expiries, check_vols, numbers
from wmlmc.pricing.implied.forwards import Market
from wmlmc.pricing.implied.smiles import Smiles
from wmlmc.pricing.market.axes import Axis, along


@dataclass(frozen=True, eq=False)
class Grid:
    """`vols[i, j]` is Black's volatility, or NaN, at `times[i]` and `strikes[j]` or `[i, j]`."""

    times: FloatArray
    strikes: FloatArray
    vols: FloatArray
    forwards: FloatArray

    @classmethod
    def checked(cls, market: Market, times: Any, strikes: Any, vols: Any) -> Grid:
        rows = Axis("times", _points("times", times, _checks.times), times)
        if _has_rows(strikes):
            strikes, vols = _by_expiry(rows, strikes, vols)
        else:
            points = _points("strikes", strikes, _checks.reals)
            vols = along("vols", vols, rows, Axis("strikes", points, strikes, market.s0))
            strikes, vols = np.array(points), numbers("vols", vols)
        if vols.shape != (shape := (len(rows.points), strikes.shape[-1])):
            raise ValueError(f"vols must have shape (times, strikes) = {shape}, got {vols.shape}")
        check_vols("vols", vols)
        check_expiries(times := np.array(rows.points))
        return cls(times, strikes, vols, market.forwards(times))

    @property
    def left_out(self) -> dict[str, int]:
        return {}

    @property
    def axes(self) -> tuple[Any, ...]:
        """The labels along each axis of `vols`, or None."""
        shared = self.strikes.ndim == 1
        return tuple(self.times.tolist()), tuple(self.strikes.tolist()) if shared else None

    def smiles(self, market: Market) -> Smiles:
        moneyness = np.log(self.strikes / market.forwards(self.times)[:, None])
        return Smiles.of(self.times[:, None], moneyness, self.vols)

    def describe(self, place: int) -> str:
        row, column = divmod(place, self.vols.shape[1])
        strike = np.broadcast_to(self.strikes, self.vols.shape)[row, column]
        return (
            f"vols[{row}][{column}] = {self.vols[row, column]:.4g} "
            f"(T = {self.times[row]:.4g}, K = {strike:g})"
        )


def _points(name: str, values: Any, check: Any) -> tuple[float, ...]:
    """The columns of a table that was read from a file are text."""
    if hasattr(values, "inferred_type") and values.inferred_type == "string":
        values = _labels.numbers_in(values) or list(values)
    return _checks.increasing(name, check(name, values, above=0))


def _has_rows(table: Any) -> bool:
    if isinstance(table, list | tuple):
        return bool(table) and all(np.ndim(row) == 1 for row in table)
    return getattr(table, "ndim", 0) == 2


def _by_expiry(rows: Axis, strikes: Any, vols: Any) -> tuple[FloatArray, FloatArray]:
    """Return two tables of one shape. Rows that are shorter than the longest end in gaps."""
    if all(len(_labels.axes_of(table)) == 2 for table in (strikes, vols)):
        own, wanted = (_labels.axes_of(table)[1] for table in (vols, strikes))
        if not any(map(_labels.is_default_index, (own, wanted))):
            vols = vols.iloc[:, _labels.positions("vols", own, "strikes", wanted)]
    tables, lengths = [], []
    for name, given in (("strikes", strikes), ("vols", vols)):
        if not _has_rows(given) or len(given) != len(rows.points):
            count = len(given) if isinstance(given, Sized) else given
            raise ValueError(
                f"{name} must have a row for each of {len(rows.points)} times, got {count}"
            )
        if labels := _labels.labels_of(given):
            given = np.asarray(given)[rows.order(name, labels) or slice(None)]
        read = [numbers(f"{name}[{k}]", row) for k, row in enumerate(given)]
        lengths.append(list(map(len, read)))
        tables.append(np.full((len(read), max(lengths[-1])), np.nan))
        for row, values in zip(tables[-1], read, strict=True):
            row[: len(values)] = values
    if lengths[0] != lengths[1]:
        raise ValueError(f"vols must have rows as long as strikes', {lengths[0]}, got {lengths[1]}")
    strikes, vols = tables
    faulty = np.isfinite(vols) & ~(strikes > 0) | (strikes <= 0)
    _checks.refuse_any("strikes", strikes, faulty, "hold a number > 0 for each of vols")
    return strikes, vols
