"""What both test problems promise as hierarchies."""

import math
import pickle

import numpy as np
import pytest

from wmlmc import Estimator, estimate, sample_level
from wmlmc.multilevel.exceptions import CheckpointError
from wmlmc.problems import Kuramoto, Zakai

KINDS = pytest.mark.parametrize("kind", [Zakai, Kuramoto])


def test_costs():
    assert Zakai().cost((2, 1)) == 80 / 0.25
    assert Kuramoto().cost((2, 1)) == 20 * 10


@KINDS
@pytest.mark.parametrize("engine", ["compiled", "numpy"])
def test_a_pickled_problem_gives_the_same_samples(kind, engine):
    problem = kind(maturity=2, engine=engine)
    copy = pickle.loads(pickle.dumps(problem))
    first, second = (sample_level(each, (1, 0), 50, rng=1) for each in (problem, copy))
    assert (first.comoment == second.comoment).all()
    assert copy == problem
    assert copy.threaded == (engine == "compiled")


@KINDS
def test_repr_names_the_problem_and_not_the_back_end(kind):
    plain = kind(maturity=2.0, base_steps=8)
    assert repr(kind(maturity=np.int8(2), base_steps=8.0, backend="baseline")) == repr(plain)
    assert eval(repr(plain)) == plain != kind()


@KINDS
def test_threads_do_not_change_a_run(kind):
    assert estimate(kind(), rmse=2e-3, rng=1, threads=1) == estimate(
        kind(), rmse=2e-3, rng=1, threads=3
    )


@KINDS
def test_a_checkpoint_belongs_to_its_problem(kind, tmp_path):
    estimator = Estimator(kind(), rng=1)
    result = estimator.run(rmse=5e-3)
    estimator.save(tmp_path / "run")
    assert Estimator.load(tmp_path / "run", kind()).run(rmse=5e-3) == result
    with pytest.raises(CheckpointError, match="maturity"):
        Estimator.load(tmp_path / "run", kind(maturity=2))


@pytest.mark.parametrize(
    ("kind", "name", "value", "error"),
    [
        (Zakai, "rho", 0.8, ValueError),
        (Zakai, "mu", math.nan, ValueError),
        (Zakai, "maturity", 0, ValueError),
        (Zakai, "start", 2.5, ValueError),
        (Zakai, "start", 20, ValueError),
        (Zakai, "base_steps", 0, ValueError),
        (Zakai, "engine", "numba", ValueError),
        (Kuramoto, "sigma", -1, ValueError),
        (Kuramoto, "coupling", "0.4", TypeError),
        (Kuramoto, "base_particles", 10**6, ValueError),
        (Kuramoto, "backend", "cuda", ValueError),
    ],
)
def test_a_bad_argument_is_named(kind, name, value, error):
    with pytest.raises(error, match=f"{name} must .* got {value!r}"):
        kind(**{name: value})


@KINDS
def test_what_cannot_be_sampled_is_refused(kind):
    problem = kind()
    with pytest.raises(ValueError, match=f"at most {problem.max_level}"):
        sample_level(problem, (problem.max_level + 1, 0), 1)
    with pytest.raises(ValueError, match="dims=2"):
        sample_level(problem, 1, 1)
