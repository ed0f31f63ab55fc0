"""What every price must know of risks. The `risk` package is loaded only if some are wanted."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc.pricing.models.model import GREEKS, Model

ALL_GREEKS = (*GREEKS, "theta", "cross_gamma")


class Widths(NamedTuple):
    """How wide bumps and density windows are sized."""

    share: float = 1.0
    """It multiplies their usual width. A run lowers it if their truncation error is too large."""
    measured: bool = True
    """Whether that error is sampled. It is not for a checkpoint from release 0.2 or earlier."""
    reach: int = 2
    """The number of bumps on each side of a wide stencil. With 3 it has sixth order."""

    @property
    def residual_gain(self) -> float:
        """What a wide stencil's residual is multiplied by, so that a kink shows in either order."""
        return self.measured * 4.0 ** (self.reach - 2)


class Scenarios(NamedTuple):
    models: list[Model]
    """The model itself, and then its bumps."""
    plan: Any = None
    """The `RiskPlan` that lists them, if there are risks."""
    passes: Any = None
    """It turns a draft into its `Program.risks`, under that plan."""

    @property
    def groups(self) -> int:
        """The number of outputs with a target that each value has: itself, and each Greek."""
        return 1 + (len(self.plan.greeks) if self.plan else 0)


class Certain(NamedTuple):
    """The outputs in which nothing is random."""

    names: list[str]
    """The words that a message adds to point at each."""
    values: Callable[[Model], FloatArray]


def checked_greeks(greeks: Any, model: Model) -> tuple[str, ...]:
    if greeks is None or (type(greeks) is tuple and not greeks):
        return ()
    if not isinstance(greeks, Iterable):
        raise TypeError(f"greeks must be a sequence of {', '.join(ALL_GREEKS)}, got {greeks!r}")
    given = [greeks] if isinstance(greeks, str) else greeks
    names = tuple(dict.fromkeys(_checks.choice("greeks", name, ALL_GREEKS) for name in given))
    allowed = (*model.greeks, "theta", *["cross_gamma"] * model.several)
    for name in names:
        if name not in allowed:
            raise ValueError(
                f"greeks must be among {allowed} for {type(model).__name__}, got {name!r}"
            )
    return names
