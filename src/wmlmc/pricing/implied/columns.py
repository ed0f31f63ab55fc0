"""Reads the columns of a table of quotes, as they come from a file."""

from __future__ import annotations

from typing import Any

import numpy as np

from wmlmc import _checks, _labels
from wmlmc._checks import FloatArray
from wmlmc.pricing.implied.smiles import Flags
from wmlmc.pricing.market import units

GAPS = frozenset({"", "-", "--", "none", "nan", "<na>", "n/a", "#n/a"})
CALLS = {"call": True, "calls": True, "c": True, "put": False, "puts": False, "p": False}
LONGEST = 100.0
"""In years. A later expiry was probably counted in days."""
MOST_EXPIRIES = 200
"""The time to fit a surface grows as the cube of their number."""
SAME_EXPIRY = 1e-9
"""Times that differ by a smaller share are one expiry, which rounding has split."""


def read_columns(**given: Any) -> dict[str, Any]:
    """Return arrays of one length, paired by any labels. A single value serves every row."""
    given = {name: value for name, value in given.items() if value is not None}
    columns = {}
    for name, value in zip(given, _labels.aligned(**given)[1], strict=True):
        columns[name] = np.asarray(value, object) if name == "kinds" else numbers(name, value)
        if columns[name].ndim > 1 or not 0 < columns[name].size <= _checks.MAX_ENTRIES:
            raise ValueError(
                f"{name} must be a column with an entry a quote, and from 1 to "
                f"{_checks.MAX_ENTRIES} of them, got the shape {columns[name].shape}"
            )
    lengths = {name: len(column) for name, column in columns.items() if column.ndim}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"the columns must each have an entry a quote, got the lengths {lengths}")
    count = max(lengths.values(), default=1)
    columns = {name: np.broadcast_to(column, count).copy() for name, column in columns.items()}
    # A spreadsheet's blank line is a row of gaps. Any other row needs its time and its strike.
    filled = np.any([np.isfinite(x) for x in columns.values() if x.dtype == float], axis=0)
    for name in ("times", "strikes"):
        _checks.refuse_any(name, columns[name], filled & np.isnan(columns[name]), "have no gap")
    times, strikes = columns["times"], columns["strikes"]
    _checks.refuse_any("strikes", strikes, strikes <= 0, "hold numbers > 0")
    _checks.refuse_any("times", times, times > LONGEST, f"be in years, and at most {LONGEST:g}")
    distinct = np.unique(times[filled])
    distinct = distinct[np.diff(distinct, prepend=-np.inf) > SAME_EXPIRY * abs(distinct)]
    times[filled] = distinct[np.searchsorted(distinct, times[filled], "right") - 1]
    if "kinds" in columns:
        columns["kinds"] = _calls(columns["kinds"], filled)
    return columns


def numbers(name: str, value: Any) -> FloatArray:
    """Return finite floats, and NaN for a gap: None, a masked entry, pandas' NA or a dash."""
    try:
        given = np.asarray(value)
    except ValueError:
        raise TypeError(f"{name} must be an array of real numbers, got {value!r:.400}") from None
    if given.dtype.kind in "iuf":
        values = given.astype(np.float64)
    else:
        cells = [_number(name, at, given[at]) for at in np.ndindex(given.shape)]
        values = np.reshape(cells, given.shape)
    if np.ma.isMaskedArray(value):
        values[np.ma.getmaskarray(value)] = np.nan
    _checks.refuse_any(name, values, np.isinf(values), "hold finite numbers, or NaN for a gap")
    return values


def check_expiries(times: FloatArray) -> None:
    if (count := len(np.unique(times[times > 0]))) > MOST_EXPIRIES:
        raise ValueError(
            f"times must hold at most {MOST_EXPIRIES} expiries, got {count}. If rows were read at "
            "different moments, measure all their times from one."
        )


def check_vols(name: str, vols: FloatArray) -> None:
    _checks.refuse_any(name, vols, vols <= 0, "hold finite numbers > 0, or NaN for a gap")
    if (vols >= units.VOLATILITY.doubtful).sum() > np.isfinite(vols).sum() / 2:
        raise ValueError(
            f"{name} must mostly be below {units.VOLATILITY.doubtful:g}, got up to "
            f"{np.nanmax(vols):g}: {units.VOLATILITY.question}"
        )


def _number(name: str, at: tuple[int, ...], cell: Any) -> float:
    if str(cell).strip().lower() in GAPS:
        return np.nan
    name += "".join(f"[{index}]" for index in at)
    if not isinstance(cell, str):
        return (_checks.years if name.startswith("times") else _checks.real)(name, cell)
    try:
        return float(cell)
    except ValueError:
        if name.startswith("times"):
            return _checks.years(name, str(cell))
        raise TypeError(
            f"{name} must be a real number, got the text {str(cell)!r:.100}. If the file has "
            "separators or marks for a gap, give read_csv its thousands, decimal or na_values."
        ) from None


def _calls(kinds: Any, filled: Flags) -> Flags:
    words = [str(kind).strip().lower() for kind in kinds]
    for row in np.flatnonzero(filled).tolist():
        if words[row] not in CALLS:
            raise ValueError(
                f"kinds must hold 'call' or 'put', or 'C' or 'P', got {kinds[row]!r:.100} "
                f"at kinds[{row}]"
            )
    return np.array([CALLS.get(word, False) for word in words])
