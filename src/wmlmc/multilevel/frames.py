"""Results as pandas tables. Labels go in as they are, and are never parsed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import numpy as np

PARTS = ("value", "standard_error", "bias")


def estimate_frame(estimate: Any) -> Any:
    """Return a row for each entry, under an index that has a level for each axis."""
    columns = {part: np.ravel(getattr(estimate, part)) for part in PARTS}
    return _pandas().DataFrame(columns, _index(_axes(estimate)))


def result_frame(result: Any) -> Any:
    """Return a row for each output, with its Greeks and sensitivities in further columns."""
    pandas, frame = _pandas(), estimate_frame(result)
    if (named := result.labels or result.strikes) and np.shape(result.value) == (len(named),):
        frame.index = pandas.Index(named, name="trade" if result.labels else "strike")
    # The prefix tells Heston's rho and theta from the Greeks of those names.
    risks = result.greeks | {f"d_{name}": each for name, each in result.sensitivities.items()}
    total = any(getattr(each, "of_total", False) for each in risks.values())
    own_axes = 0 if total else np.ndim(result.value)
    columns = [each for name, risk in risks.items() for each in _columns(name, risk, own_axes)]
    if not columns:
        return frame
    names, values = zip(*columns, strict=True)
    index = pandas.Index(["total"], name=frame.index.name) if total else frame.index
    beside = pandas.DataFrame(np.transpose(values), index, names)
    return pandas.concat([frame, beside], axis=0 if total else 1)


def _columns(name: str, risk: Any, own_axes: int) -> Iterator[tuple[str, Any]]:
    """Yield the columns of each entry of a risk. Its last `own_axes` axes are the outputs'."""
    axes = _axes(risk)[: np.ndim(risk.value) - own_axes]
    entries = list(product(*axes))
    parts = [np.reshape(getattr(risk, part), (len(entries), -1)) for part in PARTS]
    for entry, *columns in zip(entries, *parts, strict=True):
        head = f"{name}[{', '.join(map(str, entry))}]" if entry else name
        yield from zip((head, *(f"{head}_{part}" for part in PARTS[1:])), columns, strict=True)


def _axes(estimate: Any) -> list[Sequence[Any]]:
    shape = np.shape(estimate.value)
    labels = getattr(estimate, "axes", ()) or (None,) * len(shape)
    return [own or range(size) for own, size in zip(labels, shape, strict=True)]


def _index(axes: Sequence[Sequence[Any]]) -> Any:
    pandas = _pandas()
    levels = [pandas.Index(list(axis), tupleize_cols=False) for axis in axes]
    return pandas.MultiIndex.from_product(levels) if len(axes) > 1 else (levels or [None])[0]


def _pandas() -> Any:
    try:
        import pandas  # type: ignore[import-untyped, unused-ignore]
    except ImportError as error:
        raise ImportError("to_frame needs pandas: pip install pandas") from error
    return pandas
