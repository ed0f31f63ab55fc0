"""Preintegration, against quadrature of the plain payoff over the direction that it integrates."""

from dataclasses import dataclass

import numpy as np
import pytest
from notes import NOTES, by_products
from scipy.special import ndtri

import wmlmc
from wmlmc._kernels import dispatch
from wmlmc.multilevel.hierarchy import Task
from wmlmc.pricing.compiled import CompiledEngine
from wmlmc.pricing.techniques.preintegration.directions import raising_all
from wmlmc.reference.paths import values_from_noise

RECIPE = {"preintegration": [[0, 1.0]]}
DATES = (0.1, 0.25, 0.5, 0.6, 1.0)
GBM = wmlmc.GBM(100, wmlmc.PiecewiseConstant([0.3], [0.3, 0.2]), rate=0.04)
MERTON = wmlmc.Merton(100, 0.2, 1.0, -0.1, 0.15, rate=0.04)
HESTON = wmlmc.Heston(100, 0.04, 1.5, 0.04, 0.6, -0.7, rate=0.03)
THREE = wmlmc.MultiGBM([100] * 3, [0.2, 0.25, 0.3], 0.5, rate=0.03)
EQUAL = wmlmc.MultiGBM([100, 100], 0.3, 0.2, rate=0.03)
OPPOSED = wmlmc.MultiGBM([100, 100], [0.2, 0.3], -0.6, rate=0.03)
POINTS = 2000


def along_direction(hierarchy, seed):
    """The plain and the smooth values, as one path's Z takes `POINTS` equally likely values."""
    smooth = hierarchy.following(RECIPE)
    plain, lengths = hierarchy.program, np.diff(hierarchy.program.times)
    noise = np.random.default_rng(seed).standard_normal((len(lengths), plain.noise.rows))
    noise[:, plain.noise.normal_rows :] = 0.49 * np.tanh(noise[:, plain.noise.normal_rows :])
    mix = raising_all(hierarchy.model.linear_noise(hierarchy.scheme, plain.times)[1])
    end = max(date for each in smooth.program.watches for date in each.observation.dates)
    unit = np.zeros_like(noise)
    unit[:, : len(mix)] = np.outer(np.sqrt(lengths / end) * (plain.times[1:] <= end), mix)
    normals = ndtri((np.arange(POINTS) + 0.5) / POINTS)
    moved = noise.reshape(-1, 1) + unit.reshape(-1, 1) * (normals - (unit * noise).sum())
    return [values_from_noise(each, 0, moved)[:, 0, 0] for each in (plain, smooth.program)]


def check(model, payoff, seed=0, whole=True, **options):
    hierarchy = wmlmc.PathHierarchy(model, payoff, maturity=1.0, antithetic=False, **options)
    plain, smooth = along_direction(hierarchy, seed)
    # Each jump costs the midpoint rule up to half its size in POINTS.
    variation = abs(np.diff(plain)).sum() + abs(np.diff(smooth)).sum() + abs(plain).max()
    assert abs(plain.mean() - smooth.mean()) <= variation / POINTS + 1e-12
    if whole:
        assert np.ptp(smooth) <= 1e-9 * abs(plain).max() + 1e-12
    return np.ptp(plain) > 0 and np.ptp(smooth) < 1e-9 * np.ptp(plain)


@pytest.mark.parametrize("note", NOTES)
@pytest.mark.parametrize("model", [THREE, EQUAL, OPPOSED], ids=["three", "equal", "opposed"])
def test_notes_integrate_however_they_are_written(model, note):
    check(model, wmlmc.PathPayoff(note, DATES), seed=3)


@pytest.mark.parametrize("model", [GBM, MERTON], ids=["gbm", "merton"])
@pytest.mark.parametrize("kind", ["call", "put"])
@pytest.mark.parametrize("knock", ["up-out", "up-in", "down-out", "down-in"])
def test_barriers(model, kind, knock):
    level, strike = (130, 115) if knock.startswith("up") else (70, 85)
    dates = (0.0, *DATES) if kind == "put" else DATES[:-1]
    check(model, wmlmc.Barrier(strike, level, knock, 2.0 * knock.endswith("in"), dates, kind=kind))


def test_only_the_interest_on_a_rebate_is_left():
    hierarchy = wmlmc.PathHierarchy(
        GBM, wmlmc.Barrier(100, 120, "up-out", 5.0, DATES), maturity=1.0, antithetic=False
    )
    plain, smooth = along_direction(hierarchy, 0)
    assert smooth.mean() == pytest.approx(plain.mean(), abs=30 / POINTS)
    assert 0 < np.ptp(smooth) < 5.0 * 0.04


@dataclass(frozen=True)
class Random(wmlmc.Payoff):
    """A tree of the operations that the algebra knows, and a few that it does not."""

    seed: int

    def value(self, path):
        rng = np.random.default_rng(self.seed)

        def level():
            return rng.uniform(0.8, 1.25)

        def price():
            return path.price(rng.choice([0.0, *DATES]), rng.integers(2)) / 100

        def pick(*makers):
            return makers[rng.integers(len(makers))]()

        def flag(depth):
            simple = (
                lambda: price() >= level(),
                lambda: price() < price() * level(),
                lambda: path.survival(100 * level(), pick(lambda: "up", lambda: "down"), DATES) > 0,
                lambda: path.maximum((0.0, *DATES), 1) / 100 <= level() + 0.1,
                lambda: 100 / path.minimum(DATES[1:]) > level(),
            )
            nested = (
                lambda: flag(depth - 1) & flag(depth - 1),
                lambda: flag(depth - 1) | flag(depth - 1),
                lambda: ~flag(depth - 1),
                lambda: flag(depth - 1) != flag(depth - 1),
                lambda: number(max(0, depth - 2)) > level(),
            )
            return pick(*(nested if depth else simple))

        def number(depth):
            if not depth:
                return pick(price, price, lambda: price() ** -1.5, lambda: price() * price())
            return pick(
                lambda: number(depth - 1) - number(depth - 1),
                lambda: number(depth - 1) * flag(depth - 1),
                lambda: np.maximum(number(depth - 1), number(depth - 1)),
                lambda: level() - np.minimum(number(depth - 1), level()) * path.discount(),
                lambda: np.where(flag(depth - 1), number(depth - 1), number(depth - 1)),
                lambda: abs(number(depth - 1) - level()),
            )

        rest = np.log(price()) * flag(0) + path.average(DATES) if self.seed % 10 == 0 else 0.0
        return number(2 + self.seed % 3 // 2) + flag(2) * number(1) + rest + (path.price() > 100)


def test_random_expressions():
    models = [wmlmc.MultiGBM([100, 100], [0.2, 0.35], 0.4, rate=0.05), EQUAL]
    whole = [check(models[seed % 2], Random(seed), seed, whole=False) for seed in range(40)]
    assert 15 < sum(whole) < 40


def traced(hierarchy, level, sobol=False):
    kernel = CompiledEngine(hierarchy.program, True, None, (), True).kernel(level)
    task = Task((1, 2), (level,), 0, 32, sobol)
    return dispatch.backend(None).Job(kernel, task, 1, False).trace()


ON_ONE = wmlmc.PathPayoff(lambda prices: by_products(prices[:, :, None]), DATES)
UP_OUT = wmlmc.Barrier(100, 125, "up-out", monitoring=DATES)
CASES = {
    "gbm": (GBM, UP_OUT, {"greeks": ["delta", "vega"]}),
    "merton": (MERTON, wmlmc.Barrier(100, 80, "down-out", 3.0, DATES), {}),
    "assets": (EQUAL, wmlmc.WorstOf(100, kind="put"), {"greeks": ["vega"]}),
    "heston": (HESTON, UP_OUT, {"coupling": "swap"}),
    "heston euler": (HESTON, ON_ONE, {"scheme": "euler", "refinement": 3}),
    "heston milstein": (HESTON, ON_ONE + wmlmc.Asian(100), {"scheme": "milstein"}),
    "bates": (wmlmc.Bates(100, 0.04, 1.5, 0.04, 0.6, -0.7, 1.0, -0.1, 0.1), UP_OUT, {}),
    "composed": (
        wmlmc.MultiAsset([GBM, wmlmc.GBM(100, 0.3, rate=GBM.rate)], -0.3),
        wmlmc.Autocallable(DATES, coupon=0.02, knock_in=0.7, monitoring=DATES),
        {},
    ),
    "no variance": (wmlmc.Heston(100, 0, 0.1, 0.01, 1, -0.5, rate=0.03), UP_OUT, {}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_twin_agrees_and_every_path_keeps_its_mean(case):
    model, payoff, options = CASES[case]
    options = {"techniques": False, "differentiation": "bumps", **options}
    plain = wmlmc.PathHierarchy(model, payoff, maturity=1.0, **options)
    smooth = plain.following(RECIPE)
    noise, values = traced(smooth, 1)
    assert values_from_noise(smooth.program, 1, noise) == pytest.approx(values, abs=1e-7)

    before, after = (x.sample(Task((3, 4), (1,), 0, 1 << 15), 1) for x in (plain, smooth))
    variances = [np.diagonal(x.basis_cov, axis1=1, axis2=2) for x in (before, after)]
    errors = np.sqrt(sum(variances) / before.count) + 1e-9
    assert np.all(abs(after.basis_mean - before.basis_mean) < 4.5 * errors)
    assert np.all(variances[1][:, 0] < variances[0][:, 0])


def test_a_long_run_chooses_it_trade_by_trade():
    book = [UP_OUT, wmlmc.Barrier(100, 125, "up-out"), wmlmc.Asian(100, "geometric", DATES)]
    options = {"maturity": 1.0, "rmse": [1e-3, 2e-2, 2e-2], "rng": 1, "threads": 1}
    plain = wmlmc.price(GBM, book, techniques=False, **options)
    smooth = wmlmc.price(GBM, book, techniques=["preintegration"], **options)
    assert "preintegration" in str(smooth)
    assert smooth.converged
    assert smooth.cost < plain.cost / 10
    assert np.all(abs(smooth.value - plain.value) < 4 * np.hypot(smooth.rmse, plain.rmse))


def test_controls_are_integrated_too():
    """The trade is nearly a call, whose mean is known, and whose jumps no direction smooths."""
    barrier = wmlmc.Barrier(100, 80, "down-out", monitoring=DATES)
    options = {"maturity": 1.0, "rmse": 1e-3, "rng": 2, "threads": 1}
    both = wmlmc.price(MERTON, barrier, **options)
    controlled = wmlmc.price(MERTON, barrier, techniques=["controls"], **options)
    assert [each.name[:13] for each in both.techniques][:2] == ["preintegratio", "control: call"]
    assert both.cost < controlled.cost
    assert abs(both.value - controlled.value) < 4 * np.hypot(both.rmse, controlled.rmse)


def test_greeks_of_a_note():
    def note(prices):
        last = np.where(prices[:, 1] >= 70, 100.0 + 8 * (prices[:, 1] >= 100), prices[:, 1])
        called = prices[:, 0] >= 100
        return np.stack([104.0 * called, ~called * last], axis=1)

    model, payoff = wmlmc.GBM(100, 0.25, rate=0.03), wmlmc.PathPayoff(note, [0.5, 1.0])
    targets = {"value": 1e-3, "delta": 5e-5}
    result = wmlmc.price(model, payoff, maturity=1.0, greeks=["delta"], rmse=targets, rng=3)
    assert result.converged
    assert result.cost < 1e6
    assert result.value == pytest.approx(98.00959, abs=4e-3)
    assert result.greeks["delta"].value == pytest.approx(0.314654, abs=2e-4)


@pytest.mark.parametrize("model", [wmlmc.GBM(100, 0.2), wmlmc.Merton(100, 0.2, 1e-6, -1, 0)])
def test_a_run_keeps_some_noise_to_judge_its_error_by(model):
    digital = wmlmc.PathPayoff(lambda prices: 1.0 * (prices[:, 0] > 100), [1.0])
    result = wmlmc.price(model, digital, maturity=1.0, rmse=5e-4, rng=0, sampling="random")
    assert "preintegration" not in str(result)
    assert result.value == pytest.approx(0.460172, abs=2e-3)


def test_far_intervals_keep_their_digits():
    model = wmlmc.GBM(100, 0.2, rate=0.02)
    low, high = 100 * np.exp(0.2 * np.array([9.0, 10.0]))
    band = wmlmc.PathPayoff(lambda s: 1.0 * ((s[:, 0] > low) & (s[:, 0] < high)), [1.0])
    smooth = wmlmc.PathHierarchy(model, band, maturity=1.0).following(RECIPE)
    expected = np.exp(-0.02) * (1.1285884059538e-19 - 7.619853024160e-24)
    assert traced(smooth, 0)[1] == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("model", "payoff", "options"),
    [
        (GBM, UP_OUT, {"scheme": "euler"}),
        (GBM, wmlmc.Barrier(100, 125, "up-out"), {}),
        (GBM, wmlmc.Lookback(monitoring=DATES), {}),
        (wmlmc.GBM(100, 0.2, dividend=wmlmc.CashDividends([0.3], [5])), UP_OUT, {}),
        (wmlmc.GBM(100, 0.2, rate=wmlmc.HullWhite(0.03, 0.1, 0.01, 0.3)), UP_OUT, {}),
        (wmlmc.MultiAsset([HESTON, HESTON], 0.5), wmlmc.BestOf(100), {}),
        (wmlmc.CEV(100, 2.0, 0.5), UP_OUT, {}),
        (wmlmc.Heston(100, 0.04, 1.5, 0.04, 0.6, -1.0), UP_OUT, {}),
        (wmlmc.MultiGBM([100, 100], 0.2, -1.0), wmlmc.BestOf(100), {}),
        (wmlmc.MultiGBM([100, 100], [0.2, 0.0], 0.5), wmlmc.BestOf(100), {}),
    ],
)
def test_it_declines_what_is_not_linear_in_the_noise(model, payoff, options):
    with pytest.raises(ValueError, match="preintegration must list the positions"):
        wmlmc.PathHierarchy(model, payoff, maturity=1.0, **options).following(RECIPE)


@pytest.mark.parametrize(
    "entry", [[], [0], [[1, 1]], [[0, 1]] * 2, [[0.0, 1]], [[0, 0]], "0", None]
)
def test_a_damaged_recipe_is_refused(entry):
    with pytest.raises(ValueError, match="preintegration must list the positions"):
        wmlmc.PathHierarchy(GBM, UP_OUT, maturity=1.0).following({"preintegration": entry})
