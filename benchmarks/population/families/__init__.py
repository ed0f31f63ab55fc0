"""The registry. A family is a function from `Dice` to a `Case`; add one here to have it drawn."""

from population.families import (
    built_in,
    calendars,
    exercise,
    greeks,
    hierarchies,
    jumps,
    laws,
    markets,
    mixed,
    rare,
    structured,
    term_sheets,
    user_code,
)

FAMILIES = {
    "gbm-vanilla": built_in.gbm_vanilla,
    "gbm-continuous": built_in.gbm_continuous,
    "gbm-dated": built_in.gbm_dated,
    "gbm-asian": built_in.gbm_asian,
    "merton": built_in.merton,
    "multi-gbm": built_in.multi_gbm,
    "heston": built_in.heston,
    "heston-asian": built_in.heston_asian,
    "heston-barrier": built_in.heston_barrier,
    "cev": built_in.cev,
    "igbm": built_in.igbm,
    "cir": built_in.cir,
    "local-vol": built_in.local_vol,
    "local-bump": built_in.local_bump,
    "local-spike": built_in.local_spike,
    "many-dates": calendars.many_dates,
    "structured": structured.structured,
    "dated-jumps": jumps.dated_jumps,
    "market-data": markets.market_data,
    "composed-models": markets.composed_models,
    "user-code": user_code.user_code,
    "near-barrier": user_code.near_barrier,
    "greeks": greeks.greeks,
    "zakai": hierarchies.zakai,
    "simulator": hierarchies.simulator,
    "sign-change": hierarchies.sign_change,
    "rare": rare.rare,
    "bermudan": exercise.bermudan,
    "american": exercise.american,
    "ensemble": laws.ensemble,
    "statistic": laws.statistic,
    "payoff-statistic": laws.payoff_statistic,
    "sensitivities": greeks.sensitivities,
    "jumps-beside-kinks": greeks.jumps_beside_kinks,
    "heston-vega": greeks.heston_vega,
    "mixed-assets": mixed.mixed_assets,
    "named-asset": term_sheets.named_asset,
    "cash-and-borrow": markets.cash_and_borrow,
}


def family_of(number):
    """Families take turns, so any run of numbers is balanced."""
    return list(FAMILIES)[number % len(FAMILIES)]
