"""The generated kernels are current, and do what the register machine does with their formulas."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from catalogue import MATURITY, MODEL_SCHEMES, MODELS, payoffs
from kernel_cases import BACKENDS, program_of, trace

import wmlmc
from wmlmc.process import events, timeline
from wmlmc.process.action import Action, Bank, Parameter, Row

GENERATOR = Path(__file__).parents[2] / "tools" / "generate_kernels.py"
BACKEND = BACKENDS[-1]


@pytest.fixture(autouse=True)
def _no_timeline_is_reused(monkeypatch):
    monkeypatch.setattr(timeline, "_recent", timeline._recent.__wrapped__)


@pytest.mark.skipif(not GENERATOR.exists(), reason="the generator is not shipped with a wheel")
def test_the_generated_file_is_current():
    generator = runpy.run_path(str(GENERATOR))
    stale = "run python tools/generate_kernels.py"
    assert generator["TARGET"].read_text("utf-8") == generator["source"](), stale
    assert {x.tuned or x.name for x in generator["formulas"]()} <= BACKEND.KERNELS.keys()


@pytest.mark.parametrize(("name", "scheme"), MODEL_SCHEMES)
def test_a_formula_needs_no_kernel(name, scheme, monkeypatch):
    """Without its generated or tuned kernel, a formula gives the same paths on the machine."""
    model = MODELS[name]
    book = [payoff for x, payoff in payoffs(model).items() if x != "conditioned"]

    def values():
        program = program_of(model, book, maturity=MATURITY, scheme=scheme, antithetic=False)
        return trace(BACKEND, program, 1, 32)[1]

    compiled = values()
    monkeypatch.setattr(
        BACKEND,
        "KERNELS",
        {
            x: BACKEND.KERNELS[x]
            for x in BACKEND.KERNELS.keys() & {"jumps", "linear_twins", "brownian_twins"}
        },
    )
    monkeypatch.setattr("wmlmc._kernels.native.joined", lambda code, _: code)
    assert np.allclose(values(), compiled, rtol=1e-8, atol=1e-9 * model.initial_prices[0])


@pytest.mark.parametrize(
    "bindings",
    [
        {"target": Row(Bank.STATE, 1), "value": 0.0},
        {"target": Row(Bank.CORRELATED, 0), "value": 0.0},
        {"target": Row(Bank.STATE, -1), "value": 0.0},
        {"target": Row(Bank.STATE, 0), "value": Parameter(3)},
        {"target": Row(Bank.STATE, 0)},
    ],
)
def test_a_kernel_refuses_an_action_that_reaches_past_its_arrays(bindings):
    program = program_of(payoff=wmlmc.Asian(100))
    program.timeline.actions.append(Action(events.assign(), bindings))
    with pytest.raises(ValueError, match=r"reach|must exist|nothing has declared"):
        BACKEND.PathKernel(program, 0)
