"""Progress reports."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Progress:
    """What a `progress` callback receives after each task."""

    cost: float
    projected_cost: float
    """The cost of the whole run, as last planned. It moves as the estimates sharpen."""
    seconds: float


Listener = Callable[[Progress], object]


def checked_progress(progress: Any) -> bool | Listener:
    if progress is None or progress is False:
        return False
    if progress is not True and not callable(progress):
        raise TypeError(f"progress must be True, False or a callable, got {progress!r}")
    checked: bool | Listener = progress
    return checked


def listening(progress: bool | Listener) -> AbstractContextManager[Listener | None]:
    if isinstance(progress, bool):
        return _bar() if progress else nullcontext()
    return nullcontext(progress)


@contextmanager
def _bar() -> Iterator[Listener]:
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError("progress=True needs tqdm: pip install tqdm") from error

    with tqdm(desc="wmlmc", unit="cost", unit_scale=True) as bar:

        def show(report: Progress) -> None:
            step = report.cost - bar.n
            # tqdm warns if rounding takes it past the total.
            bar.total = max(report.projected_cost, bar.n + step)
            bar.update(step)

        yield show
        bar.total = bar.n
