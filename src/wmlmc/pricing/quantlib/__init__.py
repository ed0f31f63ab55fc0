"""Models from QuantLib's processes."""

from __future__ import annotations

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np

from wmlmc import _checks
from wmlmc.pricing.models.lognormal import GBM
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.models.reverting import Heston
from wmlmc.pricing.quantlib.term_structures import (
    Clock,
    depends_on_strike,
    or_nan,
    read_curve,
    read_volatility,
)


def from_quantlib(
    process: Any,
    *,
    expiries: Sequence[Any] | None = None,
    strikes: Sequence[float] | None = None,
    tolerance: float = 0.01,
) -> Model:
    """The model of a `GeneralizedBlackScholesProcess` or a `HestonProcess`, as it stands now.

    Its times are those of the rate curve, and it refuses a maturity that QuantLib would refuse.

    Parameters
    ----------
    expiries, strikes
        A Black volatility that depends on the strike gives a `LocalVol`, which is fitted at these
        dates and strikes. By default they are chosen so that it reprices the whole surface.
    tolerance
        The most by which that model may miss a European option, as a share of the price of the
        one that is at the money on the same date.
    """
    try:
        ql = import_module("QuantLib")
    except ImportError as error:
        raise ImportError("from_quantlib needs QuantLib: pip install 'wmlmc[quantlib]'") from error
    tolerance = _checks.real("tolerance", tolerance, above=0)
    # A BatesProcess is a HestonProcess too, and its jumps must not be lost.
    heston = type(process) is ql.HestonProcess
    if not (heston or isinstance(process, ql.GeneralizedBlackScholesProcess)):
        raise TypeError(
            "process must be QuantLib's GeneralizedBlackScholesProcess or HestonProcess, "
            f"got {type(process).__name__}"
        )
    clock = Clock(process.riskFreeRate())
    market: dict[str, Any] = {
        "rate": read_curve("rate curve", process.riskFreeRate(), clock),
        "dividend": read_curve("dividend curve", process.dividendYield(), clock),
    }
    if heston:
        own = ql.HestonModel(process)
        parameters = own.v0(), own.kappa(), own.theta(), own.sigma(), own.rho()
        return Heston(process.s0().value(), *parameters, **market)
    _refuse_external_volatility(ql, process)
    s0, black = process.x0(), process.blackVolatility()
    if depends_on_strike(black, s0, clock):
        # The fit needs SciPy's linear algebra, which is slow to import.
        from wmlmc.pricing.quantlib.surface import fitted_surface

        return fitted_surface(black, s0, clock, market, expiries, strikes, tolerance)
    return GBM(s0, read_volatility(black, s0, clock), **market)


def _refuse_external_volatility(ql: Any, process: Any) -> None:
    """QuantLib does not say whether a process has one, so it is compared with one that has not."""
    plain = ql.GeneralizedBlackScholesProcess(
        process.stateVariable(),
        process.dividendYield(),
        process.riskFreeRate(),
        process.blackVolatility(),
    )
    own, implied = process.localVolatility(), plain.localVolatility()
    for time in np.geomspace(0.003, 50, 30).tolist():
        for spot in (process.x0() * np.exp(0.1 * time**0.5 * np.arange(-6, 7))).tolist():
            given, wanted = (or_nan(x.localVol, time, spot, True) for x in (own, implied))
            if abs(given - wanted) > 1e-4 * wanted + 1e-6:
                raise ValueError(
                    "process must not have an external local volatility that differs from its "
                    f"Black volatility's, got {given:.4g} beside {wanted:.4g} at time {time:.3g} "
                    f"and spot {spot:.4g}: QuantLib's engines then disagree. Make the process "
                    "without it, or give its table to LocalVol(s0, times, spots, vols)."
                )
