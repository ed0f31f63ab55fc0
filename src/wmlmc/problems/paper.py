"""The experiments of Li and Ware, "A Weighted Multilevel Monte Carlo Method" (2024)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from wmlmc.pricing.hierarchy import PathHierarchy
from wmlmc.pricing.models.lognormal import GBM
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.models.reverting import CIR, IGBM
from wmlmc.pricing.payoff import Payoff
from wmlmc.pricing.payoffs.path_dependent import Asian
from wmlmc.pricing.payoffs.terminal import Digital, European


class PaperCase(NamedTuple):
    """One experiment, with the values that a reproduction is checked against."""

    model: Model
    payoff: Payoff
    scheme: str
    refinement: int
    finest_level: int
    exact_price: float
    """The price of the continuous problem, from a closed form or a PDE."""
    printed_gain: float
    """MLMC's cost over weighted MLMC's at `finest_level`, as the paper gives it."""

    def hierarchy(self, **overrides: Any) -> PathHierarchy:
        """Return the paper's discretisation. `overrides` are options of `PathHierarchy`."""
        options: dict[str, Any] = {
            "maturity": 1.0,
            "scheme": self.scheme,
            "refinement": self.refinement,
            "base_steps": 1,
            "antithetic": True,
            "smoothing": False,
        }
        return PathHierarchy(self.model, self.payoff, **(options | overrides))


_RATE = 0.05
_GBM = GBM(s0=100, sigma=0.2, rate=_RATE)
_IGBM = IGBM(s0=100, kappa=2, theta=100, sigma=0.2, rate=_RATE)
_CIR = CIR(s0=100, kappa=2, theta=100, sigma=0.2, rate=_RATE)
_CALL = European(100)

CASES: Mapping[str, PaperCase] = MappingProxyType(
    {
        "gbm": PaperCase(_GBM, _CALL, "euler", 2, 12, 10.4505836, 1.0),
        "igbm": PaperCase(_IGBM, _CALL, "milstein", 2, 12, 3.7567189, 1.77),
        "cir": PaperCase(_CIR, _CALL, "milstein", 4, 6, 0.3759914, 1.55),
        "digital": PaperCase(_GBM, Digital(100 * math.exp(_RATE)), "euler", 4, 6, 0.4377293, 1.29),
        "asian": PaperCase(_GBM, Asian(100), "milstein", 2, 12, 5.7630879, 1.49),
    }
)
