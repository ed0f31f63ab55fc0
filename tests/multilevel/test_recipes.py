"""A fitted rule, a statistic and a technique compose, on a hierarchy small enough to read."""

import copy

import numpy as np
import pytest
from checkpoint_bodies import body_of
from embedding_cases import bits
from scipy import stats

import wmlmc
from wmlmc.multilevel.hierarchy import FittedRules, GuidedTask, Technique
from wmlmc.multilevel.statistics.features import Features
from wmlmc.simulators.simulator import task_generator


class Shifted(wmlmc.Hierarchy):
    """A normal plus a fitted shift. Its technique averages each output with its mirror image's."""

    exact = fits = improvable = verified = True
    shift, features, mirrored = 0.0, None, False

    def cost(self, index):
        return 1.0

    def task_size(self, index, count):
        return 1 << 14

    def sample(self, task, threads):
        if isinstance(task, GuidedTask):
            return task.run(self, threads)
        noise = task_generator(task).standard_normal((task.count, 1))
        outputs = self.features.of if self.features else np.asarray
        signs = (1, -1) if self.mirrored else (1,)
        values = np.mean([outputs(np.exp(self.shift + sign * noise / 4)) for sign in signs], axis=0)
        return wmlmc.Moments.from_values(values)

    def fit(self, needs):
        """The first shift is wrong, and the samples of the first round show it."""
        if not self.shift:
            return FittedRules({"rules": 0.5}, 100.0, False)
        return FittedRules({"rules": 1.0}, 100.0, True) if needs.nodes and self.shift < 1 else None

    def improve(self, request):
        return {"mirror": True}, 10.0

    def following(self, recipe):
        changed = copy.copy(self)
        if "rules" in recipe:
            assert (self.features, self.mirrored) == (None, False)
            changed.shift = recipe["rules"]
        else:
            changed.mirrored, changed.techniques = recipe["mirror"], (Technique("mirror"),)
        return changed

    def measuring(self, features):
        assert not self.mirrored
        measured = copy.copy(self)
        measured.features = Features(features)
        return measured


LAW = stats.lognorm(0.25, scale=np.e)
CASES = [
    (None, LAW.mean(), 2e-3),
    (wmlmc.Variance(), LAW.var(), 2e-3),
    (wmlmc.CDF(3.0), LAW.cdf(3.0), 1e-3),
    (wmlmc.Quantile(0.7), LAW.ppf(0.7), 2e-3),
    (wmlmc.CVaR(0.9), LAW.expect(lb=LAW.ppf(0.9), conditional=True), 4e-3),
]


@pytest.mark.parametrize(("statistic", "truth", "rmse"), CASES)
def test_the_parts_apply_in_order(statistic, truth, rmse, tmp_path):
    path = tmp_path / "run.ckpt"
    result = wmlmc.estimate(Shifted(), statistic=statistic, rmse=rmse, rng=1, checkpoint=path)
    assert abs(result.value - truth) < 4 * result.rmse <= 4 * rmse
    assert result.techniques == (Technique("mirror"),)
    assert set(body_of(path)["recipe"]) == {"rules", "mirror", *["statistic"] * bool(statistic)}
    assert path.read_bytes().startswith(b"wmlmc-checkpoint 3 ")


@pytest.mark.parametrize(("statistic", "truth", "rmse"), CASES)
def test_a_run_that_is_reloaded_after_every_round_is_unchanged(statistic, truth, rmse, tmp_path):
    path, hierarchy = tmp_path / "run.ckpt", Shifted()
    estimator = wmlmc.Estimator(hierarchy, statistic=statistic, rng=2)
    while tasks := estimator.ask(rmse=rmse):
        estimator.save(path)
        estimator = wmlmc.Estimator.load(path, hierarchy)
        for task in tasks:
            estimator.tell(task, hierarchy.sample(task, 1))
    whole = wmlmc.estimate(hierarchy, statistic=statistic, rmse=rmse, rng=2)
    assert bits(estimator.run(rmse=rmse)) == bits(whole)
