"""The compiled kernel and its NumPy twin give the same values from the same noise."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from catalogue import IN_A_MARKET, MATURITY, MODEL_SCHEMES, MODELS, payoffs
from hypothesis import given, settings, strategies as st
from kernel_cases import BACKENDS, IGBM, program_of, trace

import wmlmc
from wmlmc.process.observations import Corridor, Observation, Ratio, Supplied
from wmlmc.process.observers import OBSERVERS
from wmlmc.reference.paths import values_from_noise

TOLERANCE = 1e-11
STRIKES = np.array([0.0, 0.9, 1.02, 1.3])
OPTIONS = {
    "refinement": (2, 3, 4),
    "antithetic": (True, False),
    "coupling": ("standard", "swap"),
    "sobol": (False, True),
}
VARIANTS = [dict(zip(OPTIONS, values, strict=True)) for values in product(*OPTIONS.values())]

# Every scheme of a model that steps its logarithm exactly is the same program.
DISTINCT = [
    (name, scheme)
    for name, scheme in MODEL_SCHEMES
    if scheme == "exact" or not isinstance(MODELS[name], wmlmc.Merton | wmlmc.MultiGBM)
]


def disagreement(program, level, *, sobol=False, twin=None):
    """The worst over back ends and outputs, relative to the size of the price."""
    noises, values = zip(
        *(trace(backend, program, level, 32, start=64, sobol=sobol) for backend in BACKENDS),
        strict=True,
    )
    expected = values_from_noise(twin or program, level, np.concatenate(noises, axis=1))
    assert np.isfinite(expected).all()
    strikes = len(program.payoffs.outputs)
    # A payment is a difference of prices, and a Greek magnifies its error by the bumps' weights.
    size = max(abs(expected[..., :strikes]).max(), 1e-3 * abs(program.spots[0][0]))
    gain = np.ones(1)
    if risks := program.risks and program.risks(True):
        _, groups, weights = map(
            np.concatenate, zip(*(x.stencils for x in risks.passes), strict=True)
        )
        gain = (
            np.append(1.0, np.bincount(groups, abs(weights), risks.groups)).clip(1).repeat(strikes)
        )
    return (abs(np.concatenate(values) - expected) / gain).max() / max(size, 1e-30)


def assert_twins(name, payoff, level, *, sobol=False, **options):
    program = program_of(MODELS[name], payoff, **{"maturity": MATURITY, **options})
    error = disagreement(program, level, sobol=sobol)
    assert error < TOLERANCE, (name, payoff, level, sobol, options)


@pytest.mark.parametrize(("name", "scheme"), DISTINCT)
def test_every_model_scheme_and_payoff(name, scheme):
    """The other options rotate, so that each model and each payoff meets many of their mixes."""
    rng = np.random.default_rng(DISTINCT.index((name, scheme)))
    cases = list(product(payoffs(MODELS[name]).values(), (True, False)))
    for payoff, smoothing in cases[:: 5 if name in IN_A_MARKET else 1]:  # the book has them all
        # Level 1 has fine and coarse paths, and its coarse ones are stepped on level 0's grid.
        for level in (0, 1) if rng.random() < 0.25 else (1,):
            variant = VARIANTS[rng.integers(len(VARIANTS))]
            if not smoothing and isinstance(payoff, wmlmc.Barrier | wmlmc.DoubleBarrier):
                # Not the default of 32: each square root next to zero magnifies the rounding.
                variant = {"base_steps": 2, **variant}
            assert_twins(name, payoff, level, scheme=scheme, smoothing=smoothing, **variant)


@pytest.mark.parametrize(
    ("name", "scheme", "payoff"),
    [
        ("igbm", "milstein", "call"),
        ("igbm", "lognormal", "digital"),
        ("cir", "qe", "asset-or-nothing"),
        ("heston", "milstein", "put"),
        ("heston", "qe", "asian"),
        ("gbm", "euler", "up-out-rebate"),
        ("merton", "exact", "lookback-floating"),
    ],
)
def test_every_mix_of_options_on_a_finer_level(name, scheme, payoff):
    for variant in VARIANTS:
        assert_twins(name, payoffs(MODELS[name])[payoff], 2, scheme=scheme, base_steps=1, **variant)


@pytest.mark.parametrize("name", MODELS)
def test_greeks_and_arrays_of_strikes(name):
    model, rng = MODELS[name], np.random.default_rng(list(MODELS).index(name))
    fitting = list(payoffs(model, STRIKES).values())
    for turn, payoff in enumerate(rng.permutation(fitting)[: 1 if name in IN_A_MARKET else 9]):
        options = {
            "scheme": model.schemes[turn % len(model.schemes)],
            "smoothing": rng.random() < 0.75,
            "greeks": model.greeks,
            **VARIANTS[rng.integers(len(VARIANTS))],
        }
        assert_twins(name, payoff, int(rng.random() < 0.75), base_steps=1, **options)


@settings(derandomize=True, deadline=None, max_examples=80)
@given(st.sampled_from(DISTINCT), st.sampled_from(VARIANTS), st.data())
def test_any_grid(model_scheme, variant, data):
    name, scheme = model_scheme
    fitting = payoffs(MODELS[name], data.draw(st.floats(0.7, 1.4)))
    assert_twins(
        name,
        fitting[data.draw(st.sampled_from(list(fitting)))],
        data.draw(st.integers(0, 5 - variant["refinement"])),
        scheme=scheme,
        maturity=data.draw(st.floats(MATURITY, 3)),
        base_steps=data.draw(st.integers(1, 5)),
        smoothing=data.draw(st.booleans()),
        **variant,
    )


@pytest.mark.parametrize("name", ["igbm", "heston", "merton"])
def test_a_path_longer_than_its_sobol_skeleton(name):
    assert_twins(name, wmlmc.Asian(100), 7, base_steps=1, refinement=2, sobol=True)


@pytest.mark.parametrize("name", MODELS)
def test_a_book_of_every_payoff(name):
    """Smoothed trades expire among the others, whose paths must go on undisturbed."""
    model, rng = MODELS[name], np.random.default_rng(list(MODELS).index(name))
    book = [*payoffs(model).values(), Everything(), wmlmc.PathPayoff(running_sum, (0, 0.2, 0.7))]
    maturities = rng.choice([MATURITY, 1.4, 1.6], len(book))
    for scheme in model.schemes[: 1 if name in IN_A_MARKET else 2]:
        options = {"scheme": scheme, "base_steps": 2, **VARIANTS[rng.integers(len(VARIANTS))]}
        assert_twins(name, book, 1, maturity=maturities, **options)


class Everything(wmlmc.Payoff):
    """Observations of the last asset that no built-in payoff makes."""

    def value(self, path):
        asset, spot = path.assets - 1, path.model.initial_prices[-1]
        return (
            np.tanh(path.price(0.3, asset, log=True))
            + path.sum([0.1, 0.4], [2, -1], asset)
            + path.integral(asset) * path.survival(1.2 * spot, "up", asset=asset)
            + (path.maximum(asset=asset) - path.minimum([0.2, 0.5], asset)) * path.discount(0.5)
        )


def running_sum(prices):
    return prices.reshape(len(prices), 3, -1).mean(axis=2).cumsum(axis=1)


DEGENERATE = {
    "no volatility": wmlmc.GBM(100, 0.0, rate=0.05),
    "no reversion": wmlmc.IGBM(100, 0, 100, 0.2),
    "stiff": wmlmc.IGBM(100, 30, 90, 0.2),
    "stuck at zero": wmlmc.CIR(0, 1, 0, 0.3),
    "variance from zero": wmlmc.Heston(100, 0, 1, 0.04, 0.5, -0.5),
    "one factor in effect": wmlmc.Heston(100, 0.04, 1, 0.04, 0.2, -1),
    "normal": wmlmc.CEV(100, 60, 0),
    "one node": wmlmc.LocalVol(100, [0], [100], [[0.2]]),
    "many jumps": wmlmc.Merton(100, 0.0, 70, 0.0, 0.02),
}


@pytest.mark.parametrize("name", DEGENERATE)
@pytest.mark.parametrize("maturity", [0, 1])
def test_degenerate_problems(name, maturity):
    model = DEGENERATE[name]
    contracts = [
        wmlmc.European(101, kind="put"),
        wmlmc.Digital(99),
        wmlmc.Asian(99),
        wmlmc.Barrier(99, 95, rebate=2),
        wmlmc.Barrier(99, 105, rebate=2),
        wmlmc.Lookback(90),
    ]
    for scheme, payoff in product(model.schemes[:2], contracts):
        program = program_of(model, payoff, maturity=maturity, scheme=scheme)
        assert disagreement(program, maturity) < TOLERANCE, (scheme, payoff)


def test_the_catalogue_reaches_every_built_in_part():
    programs = [
        program_of(MODELS[name], payoff, maturity=MATURITY, scheme=scheme)
        for name, scheme in DISTINCT
        for payoff in payoffs(MODELS[name]).values()
    ]
    actions = [x for each in programs for x in each.timeline.actions if x]
    tuned = {name for name in BACKENDS[0].KERNELS if "(" not in name and "undo " not in name}
    assert tuned == {action.formula.tuned for action in actions} - {""}
    watched = {type(watch.observation) for each in programs for watch in each.watches}
    # A ratio changes the law of the noise. test_importance.py checks its twin under every model.
    assert (
        watched | {Ratio, Supplied} == set(OBSERVERS) == {*Observation.__subclasses__(), Corridor}
    )


@pytest.mark.parametrize(
    ("scheme", "slip"),
    [
        ("milstein", lambda p: replace(p, scenarios=program_of(scheme="euler").scenarios)),
        ("lognormal", lambda p: replace(p, tilted=False)),
        ("euler", lambda p: replace(p, swap=True)),
        (
            "euler",
            lambda p: program_of(replace(IGBM, sigma=IGBM.sigma * (1 + 1e-9)), scheme="euler"),
        ),
    ],
    ids=["no Milstein term", "even coarse weights", "swapped draws", "nine-digit parameters"],
)
def test_a_twin_with_a_slip_is_caught(scheme, slip):
    program = program_of(scheme=scheme)
    assert disagreement(program, 2) < TOLERANCE < disagreement(program, 2, twin=slip(program))
