"""Prices and Greeks by methods that share nothing with the library."""

from population.truths import (
    closed_forms,
    differences,
    finite_differences,
    fourier,
    markets,
    quadrature,
)
from population.truths.heston_barrier import heston_barrier
from population.truths.market import Truth

__all__ = ["Truth", "truth"]


def truth(model, payoff, maturity, greek=None):
    """The value, or one Greek, of a model and a payoff given as `Spec`s, with its precision."""
    method = _method(model, payoff)
    if greek is None:
        return method(model, payoff, maturity)
    if method in (finite_differences.local_vol, finite_differences.igbm):
        return method(model, payoff, maturity, greek)
    return differences.greek_of(method, model, payoff, maturity, greek)


def _method(model, payoff):
    terminal = payoff.name in ("European", "Digital", "AssetOrNothing")
    geometric = payoff.get("average") == "geometric"
    match model.name, "terminal" if terminal else payoff.name:
        case "GBM", "terminal" if getattr(model.get("dividend"), "name", "") == "CashDividends":
            return markets.cash_dividends
        case "GBM", "terminal" if getattr(model.get("rate"), "name", "") == "HullWhite":
            return markets.hull_white
        case "SABR", "terminal" if payoff.name == "European" and not model.rho:
            return markets.sabr
        case "GBM", "terminal":
            return closed_forms.black_scholes
        case "GBM", "Barrier" if payoff.get("monitoring"):
            return quadrature.dated_barrier
        case "GBM", "Barrier":
            return closed_forms.continuous_barrier
        case "GBM", "Lookback":
            return quadrature.lookback
        case "GBM", "Asian" if geometric:
            return closed_forms.geometric_asian
        case "GBM", "Asian":
            return finite_differences.arithmetic_asian
        case "GBM" | "Merton", "ClippedReturns":
            return closed_forms.clipped_returns
        case "GBM" | "Merton", "ForwardStart":
            return closed_forms.forward_start
        case "Merton", "terminal":
            return closed_forms.merton
        case "MultiGBM", "Basket":
            return quadrature.two_asset_basket
        case "MultiGBM", "BestOf" | "WorstOf":
            return quadrature.ranked
        case "Heston" | "Bates", "terminal":
            return fourier.heston
        case "Heston", "Asian" if geometric and payoff.get("fixings"):
            return fourier.heston
        case "Heston", "Barrier" if not (payoff.get("monitoring") or payoff.get("rebate")):
            return heston_barrier
        case "CEV", "terminal":
            return closed_forms.cev
        case "CIR", "terminal":
            return closed_forms.cir_option
        case "CIR", "ZeroCouponBond":
            return closed_forms.cir_bond
        case "OrnsteinUhlenbeck", "terminal":
            return closed_forms.ornstein_uhlenbeck_option
        case "OrnsteinUhlenbeck", "ZeroCouponBond":
            return closed_forms.vasicek_bond
        case "IGBM", "terminal" | "ZeroCouponBond":
            return finite_differences.igbm
        case "LocalVol", "terminal" | "Barrier" if not payoff.get("monitoring"):
            return finite_differences.local_vol
    raise ValueError(f"there is no truth for {payoff} under {model}")
