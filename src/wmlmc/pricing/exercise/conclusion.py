"""Adds the bounds and the exercise boundary to a run's result."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._kernels.exercise import Rule
from wmlmc.multilevel import display
from wmlmc.multilevel.result import Result
from wmlmc.pricing.exercise import network
from wmlmc.pricing.exercise.contract import Contract

PRICES, MOST_TIMES = 128, 64
REACH = 3.0
"""In deviations of the log price. Further out the rule was fitted to few paths."""


def concluded(result: Result, contracts: Sequence[Contract], rules: Sequence[Rule]) -> Result:
    """`rules` are the finest level's."""
    value, greeks, bias = np.array(result.value).ravel(), result.greeks, np.nan_to_num(result.bias)
    low, high = value - np.ravel(bias), value + np.ravel(bias)
    for at, contract in enumerate(contracts):
        if contract.allows_now:  # the levels leave time 0 out, which keeps their decay regular
            now = contract.quantity * contract.immediate()
            better = max if contract.quantity > 0 else min
            if better(value[at], now[0]) != value[at]:
                greeks = _replaced(greeks, at, contract.bumps.mix[1:] @ (now - now[0]), len(value))
            value[at], low[at], high[at] = (better(x[at], now[0]) for x in (value, low, high))
    value, low, high = (
        display.plain(x.reshape(np.shape(result.value))) for x in (value, low, high)
    )
    alone = not np.ndim(value)
    changes: dict[str, Any] = {
        "value": value,
        "bounds": (low, high),
        "greeks": greeks,
        "sensitivities": {},
    }
    if alone:
        shown = (display.to_error(each, result.rmse) for each in (low, high))
        changes["notes"] = (*result.notes, "low estimate {}, high estimate {}".format(*shown))
    if alone and len(contracts[0].model.initial_prices) == 1:
        changes["boundary"] = _boundary(contracts[0], len(result.levels) - 1, rules[0])
    return replace(result, **changes)


def _replaced(greeks: dict[str, Any], at: int, rows: FloatArray, count: int) -> dict[str, Any]:
    """With `rows` as the values of contract `at` of `count`."""
    changed, first = {}, 0
    for name, greek in greeks.items():
        values = np.array(greek.value).reshape(-1, count)
        values[:, at], first = rows[first : first + len(values)], first + len(values)
        changed[name] = replace(greek, value=display.plain(values.reshape(np.shape(greek.value))))
    return changed


def _boundary(contract: Contract, level: int, rule: Rule) -> FloatArray:
    schedule, dynamics = contract.schedule(level), contract.program.dynamics
    dates = np.arange(schedule.dates - 1)[:: math.ceil(schedule.dates / MOST_TIMES)]
    if not dates.size:
        return np.empty((0, 2))
    times, spot = schedule.times[dates + 1], contract.model.initial_prices[0]
    spread = min(1.5, max(0.02, contract.model.spread(contract.horizon, 0)))
    reaches = REACH * spread * np.sqrt(0.15 + 0.85 * times / contract.horizon)
    prices = spot * np.exp(np.outer(reaches, np.linspace(-1, 1, PRICES)))
    states = np.repeat(contract.program.starts[0][:, None], prices.size, axis=1)
    states[0] = np.log(prices.ravel()) if dynamics.logarithmic else prices.ravel()
    pays, _, *features = (
        np.broadcast_to(row, prices.size).reshape(prices.shape)
        for row in schedule.appraisal.evaluate(states.__getitem__)
    )
    gain = pays - network.evaluate(rule.networks[0, dates], np.stack(features, axis=1))
    taken = (gain >= 0) & (pays > 0)
    row, left = np.nonzero(taken[:, :-1] != taken[:, 1:])
    before, after = gain[row, left], gain[row, left + 1]
    crosses = before * after < 0
    share = np.where(crosses, before / np.where(crosses, before - after, 1.0), 0.5)
    levels = prices[row, left] + share * (prices[row, left + 1] - prices[row, left])
    return np.column_stack([times[row], levels])
