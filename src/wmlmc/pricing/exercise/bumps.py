"""Greeks under early exercise, as differences between scenarios.

A bump changes when a few paths stop, and their controlled payment then jumps by about the rule's
error. So bumps are as wide as their stencils allow.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from wmlmc.pricing.greeks import Scenarios, least_volatility
from wmlmc.pricing.models.model import Model

SPOT_BUMP = 0.3
"""Of the price's deviation at the first date, over which the exercise boundary is smoothed."""
OTHER_BUMP = 0.03
"""Of the distance over which the price bends."""
STENCILS = {
    "delta": {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12},
    "gamma": {-2: -1 / 12, -1: 4 / 3, 1: 4 / 3, 2: -1 / 12},
    "central": {-1: -0.5, 1: 0.5},
    "upward": {1: 2.0, 2: -0.5},
    "upward gamma": {1: -5.0, 2: 4.0, 3: -1.0},
}
"""By its offset, the weight of a bump's excess over the unbumped value."""


def bumped(model: Model, greeks: Sequence[str], first_date: float, horizon: float) -> Scenarios:
    def spread(time: float, asset: int) -> float:
        return min(0.5, max(1e-3, model.spread(time, asset)))

    models: dict[tuple[str, int, int], Model] = {("", 0, 0): model}
    rows: list[dict[tuple[str, int, int], float]] = [{}]
    units: dict[str, float] = {}
    for greek in greeks:
        for asset in range(1 if greek == "rho" else len(model.initial_prices)):
            if greek == "rho":
                bump, unit, stencil = model.with_rate, spread(horizon, 0) / horizon, "central"
                step = OTHER_BUMP * min(unit, 0.1)
            elif greek == "vega":
                bump, unit = model.with_volatility, model.vega_base(asset) or 0.01
                step = OTHER_BUMP * unit
                stencil = "central" if least_volatility(model, asset) > step else "upward"
            else:
                bump, spot, stencil = model.with_spot, abs(model.initial_prices[asset]), greek
                unit = (spot or 0.01) * spread(math.sqrt(first_date * horizon), asset)
                step = SPOT_BUMP * (spot or 0.01) * spread(first_date, asset)
                if not spot:  # it has one side only
                    stencil = "upward gamma" if greek == "gamma" else "upward"
            order = 1 + (greek == "gamma")
            rows.append({})
            for offset, weight in STENCILS[stencil].items():
                key = bump.__name__, asset, offset
                if key not in models:
                    models[key] = bump(offset * step, asset)
                rows[-1][key] = weight / step**order
            units[greek] = max(units.get(greek, 0.0), unit**-order)
    mix = np.array([[row.get(key, 0.0) for key in models] for row in rows])
    return Scenarios(list(models.values()), mix, units)
