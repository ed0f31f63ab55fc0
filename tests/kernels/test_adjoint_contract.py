"""Every adjoint gives the derivative of the very paths that the kernel takes."""

import numpy as np
import pytest
from catalogue import CURVE, DATES, MATURITY, MODEL_SCHEMES, MODELS, payoffs
from kernel_cases import KEY, fields

import wmlmc
from wmlmc._kernels import dispatch
from wmlmc.multilevel.hierarchy import Task
from wmlmc.pricing.book import legs_of
from wmlmc.pricing.models.schemes.square_root import CirExplicit
from wmlmc.pricing.path import Setting
from wmlmc.pricing.risk import stencils
from wmlmc.pricing.risk.plan import RiskPlan

TOLERANCE = 1e-4
ASIAN = wmlmc.Asian(100, fixings=DATES)
ALIKE = wmlmc.Merton | wmlmc.MultiGBM
DISTINCT = [(x, s) for x, s in MODEL_SCHEMES if s == "exact" or not isinstance(MODELS[x], ALIKE)]


@pytest.fixture(autouse=True)
def _tiny_bumps(monkeypatch):
    """So small that hardly any path has a kink or a switch of formulas within them."""
    monkeypatch.setattr(RiskPlan, "_is_wide", lambda *_: False)
    monkeypatch.setattr(stencils, "TINY_BUMP", 3e-6)


def both_ways(model, payoff, **options):
    options = {"maturity": MATURITY, "sensitivities": "all", "techniques": False} | options
    ways = ("adjoint", "bumps")
    pair = [wmlmc.PathHierarchy(model, payoff, differentiation=x, **options) for x in ways]
    assert [each._draft.bumps.plan.sweeps for each in pair] == [True, False]
    return pair


def by_risk(hierarchy, outputs):
    """From an array with the outputs on its first axis, each risk's `(columns, ...)`."""
    plan, values = hierarchy._draft.bumps.plan, len(hierarchy._draft.values)
    risks = outputs[values:].reshape(-1, 1 if hierarchy._total else values, *outputs.shape[1:])
    names = [(x.name, x.entry.asset, x.entry.place) for x in plan.risks + plan.pooled]
    return dict(zip(names, risks, strict=False))


def worst_on_paths(model, payoff, level=1, sobol=False, **options):
    """Over risks, trades and sides: the error of all but a few paths, over the risk's size."""
    pair, task = both_ways(model, payoff, **options), Task(KEY, (level,), 0, 32, sobol)
    found = [each._engine.values(task).T for each in pair]
    ours, theirs = map(by_risk, pair, found)
    floor, errors = 1e-3 * abs(found[1][: len(next(iter(ours.values())))]).max(axis=(1, 2)), {}
    for risk, own in ours.items():
        if risk[0] != "intensity":  # a likelihood ratio agrees only in its mean
            size = abs(theirs[risk]).max(axis=(1, 2)) + floor + 1e-9
            errors[risk] = (np.quantile(abs(own - theirs[risk]), 0.85, axis=2).T / size).max()
    assert np.isfinite(list(errors.values())).all()
    return max((error, risk) for risk, error in errors.items())


def worst_in_means(model, payoff, name, level=1, count=4000, **options):
    """For pooled risks, which are not kept for each path."""
    pair = both_ways(model, payoff, sensitivities=name, **options)
    assert pair[0]._draft.bumps.plan.pooled
    found = [x.sample(Task(KEY, (level,), 0, count), 1).basis_mean for x in pair]
    ours, theirs = (
        np.array(list(by_risk(*each).values())) for each in zip(pair, found, strict=True)
    )
    return abs(ours - theirs).max() / abs(theirs).max()


def continuous(model, scheme):
    setting = Setting(model, scheme, True, ("delta",), False)
    fitting = {x: each for x, each in payoffs(model).items() if x != "conditioned"}
    return [x for x in fitting.values() if legs_of(x, setting, MATURITY)[0].derivatives]


@pytest.mark.parametrize(("name", "scheme"), DISTINCT)
def test_every_model_scheme_and_payoff(name, scheme):
    """The other options rotate, and so do the back ends."""
    turn, backends = DISTINCT.index((name, scheme)), dispatch.available_backends()
    options = {
        "refinement": (2, 3)[turn % 2],
        "antithetic": turn % 3 > 0,
        "coupling": ("standard", "swap")[turn // 2 % 2],
        "sobol": turn % 5 < 2,
        "backend": backends[turn % len(backends)],
    }
    model = MODELS[name]
    error, risk = worst_on_paths(model, continuous(model, scheme), scheme=scheme, **options)
    assert error < TOLERANCE, risk


def test_a_wrong_formula_would_fail(monkeypatch):
    monkeypatch.setattr(CirExplicit, "differentiable", lambda _, x: CirExplicit(False).formula(x))
    assert worst_on_paths(MODELS["cir"], ASIAN, scheme="milstein")[0] > 100 * TOLERANCE


OWN = {
    "one": wmlmc.SDE(
        100, lambda x, t: np.sin(t) * (100 - x), lambda x, t: np.abs(x) ** 0.7, rate=CURVE
    ),
    "correlated": wmlmc.SDE(
        [100, 0.04, 1],
        lambda x, t: [0.02 * x[0] * x[2], 2 * (0.04 - x[1]), -np.tanh(x[2] - 1)],
        lambda x, t: [np.sqrt(np.maximum(x[1], 0)) * x[0], 0.2 * np.sqrt(np.maximum(x[1], 0)), 0.3],
        corr=[[1, -0.5, 0.2], [-0.5, 1, 0.1], [0.2, 0.1, 1]],
    ),
    "matrix": wmlmc.SDE(
        [100, 90],
        lambda x, t: 0.01 * x,
        lambda x, t: [[0.2 * x[0], 0], [x[0] ** 0.5, 9]],
        factors=2,
    ),
}


@pytest.mark.parametrize("scheme", ["milstein", "euler"])
@pytest.mark.parametrize("name", OWN)
def test_the_users_sde(name, scheme):
    book = [ASIAN, wmlmc.Digital(100), wmlmc.Barrier(100, 90, rebate=2), wmlmc.Lookback()]
    error, risk = worst_on_paths(OWN[name], book, scheme=scheme)
    assert error < TOLERANCE, risk


@pytest.mark.parametrize("name", ["gbm-piecewise", "heston", "merton", "three-assets"])
def test_preintegrated_jumps(name):
    note = payoffs(MODELS[name])["autocallable"]
    error, risk = worst_on_paths(MODELS[name], note, techniques="preintegration")
    assert error < TOLERANCE, risk


@pytest.mark.parametrize("sobol", [False, True])
@pytest.mark.parametrize("name", ["heston", "bates-cash", "local-vol"])
def test_a_path_too_long_for_the_tape(name, sobol):
    """It is taken again leg by leg, for each trade."""
    book, wanted = [ASIAN, wmlmc.Asian(100), wmlmc.Digital(100)], ("s0", "rate")
    error, risk = worst_on_paths(MODELS[name], book, 1, sobol, base_steps=300, sensitivities=wanted)
    assert error < 10 * TOLERANCE, risk


def test_many_assets_move_together_and_the_total_is_one_walk():
    rng = np.random.default_rng(1)
    model = wmlmc.MultiGBM(rng.uniform(90, 110, 11), rng.uniform(0.1, 0.4, 11), 0.3, CURVE, 0.01)
    book = [wmlmc.Basket(100, rng.dirichlet(np.ones(11))), wmlmc.WorstOf(90, kind="put")]
    options = {"sensitivities": ("s0", "sigma", "dividend", "rate"), "greeks": ("delta", "vega")}
    assert both_ways(model, book, **options)[0]._draft.bumps.plan.moves_assets_together
    assert worst_on_paths(model, book, 0, **options)[0] < TOLERANCE
    assert worst_on_paths(model, book, 0, risk_of="total", **options)[0] < TOLERANCE


HESTONS = wmlmc.MultiAsset([MODELS["heston"]] * 3, MODELS["three-assets"].corr)


@pytest.mark.parametrize(
    ("model", "payoff", "options"),
    [
        (MODELS["three-assets"], "best-of", {}),
        (MODELS["three-assets"], "autocallable", {"techniques": "preintegration"}),
        (MODELS["local-vols"], "worst-of-put", {}),
        (HESTONS, "best-of", {}),
        (MODELS["mixed-kinds"], "best-of", {}),
        (wmlmc.MultiAsset([MODELS["cev"]] * 2, 0.9), "best-of", {}),
    ],
)
def test_correlations(model, payoff, options):
    assert worst_in_means(model, payoffs(model)[payoff], "corr", count=101, **options) < TOLERANCE


@pytest.mark.parametrize(
    ("scheme", "level", "tolerance"),
    [
        ("milstein", 1, TOLERANCE),
        ("euler", 0, TOLERANCE),
        ("matched", 0, 5e-3),
        ("matched", 2, 5e-3),
    ],
)
def test_the_nodes_of_a_surface(scheme, level, tolerance):
    """A matched step's slopes are those of one of two nodes, so they agree less closely."""
    book = [ASIAN, wmlmc.Barrier(100, 85)]
    options = {"scheme": scheme, "count": 20_000 if scheme == "matched" else 100}
    assert worst_in_means(MODELS["local-vol"], book, "vols", level, **options) < tolerance


def test_a_surface_among_assets_that_have_none():
    surface = MODELS["local-vol"]
    model = wmlmc.MultiAsset([wmlmc.Merton(98, 0.2, 1.5, -0.1, 0.1, surface.rate), surface], 0.4)
    assert worst_in_means(model, wmlmc.BestOf(100), "vols", count=100, scheme="euler") < TOLERANCE


def test_a_shift_of_a_whole_surface():
    """A bump of vega tabulates on other nodes, so the nodes' own bumps are the judge."""
    model, task = MODELS["local-vol"], Task(KEY, (1,), 0, 64)
    adjoint = wmlmc.PathHierarchy(model, ASIAN, maturity=MATURITY, greeks="vega")
    bumps = both_ways(model, ASIAN, sensitivities="vols")[1]
    vega, nodes = (each._engine.values(task)[..., 1:].sum(axis=2) for each in (adjoint, bumps))
    assert abs(vega - nodes).max() < 3e-3 * abs(nodes).max()


@pytest.mark.parametrize("sobol", [False, True])
def test_threads_change_no_bit_and_the_price_keeps_its_samples(sobol):
    model, payoff, task = MODELS["local-vols"], wmlmc.BestOf(100), Task(KEY, (1,), 0, 20_000, sobol)
    options = {"maturity": MATURITY}
    hierarchy = wmlmc.PathHierarchy(model, payoff, sensitivities=("vols", "corr", "s0"), **options)
    one, three = (hierarchy.sample(task, threads) for threads in (1, 3))
    assert (fields(one) == fields(three)).all()
    alone = wmlmc.PathHierarchy(model, payoff, **options).sample(task, 1)
    np.testing.assert_allclose(one.basis_mean[0], alone.basis_mean[0], rtol=1e-12)


@pytest.mark.parametrize("name", ["gbm-piecewise", "cev-short-rate", "bates-cash"])
def test_the_twin_takes_the_same_bumps(name):
    """Theta among them, whose paths begin later."""
    from wmlmc.reference.paths import simulate

    book, options = [wmlmc.Asian(100), wmlmc.Barrier(100, 85, rebate=1)], {"greeks": "theta"}
    hierarchy = both_ways(MODELS[name], book, **options)[1]
    engine, program = hierarchy._engine, hierarchy.program
    job = engine.backend.Job(engine.kernel(1), Task(KEY, (1,), 0, 32), 1, False)
    noise, values = job.trace()
    by_step = list(noise.reshape(program.steps(1), program.noise.rows, 32))
    expected = simulate(program, 1, 32, by_step)
    assert abs(values - expected).max() < 1e-5 * abs(expected).max()
