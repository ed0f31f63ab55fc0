"""What the planner asks for."""

import pytest

from wmlmc.multilevel.planning.counts import VarianceCurve
from wmlmc.multilevel.planning.forecast import _cheapest


def test_weights_that_would_barely_miss_the_target_do_not_stall_a_run():
    today, current, ideal = (
        [100, 100],
        VarianceCurve([0.6, 0.6], [1, 1]),
        VarianceCurve([0.5, 0.50002], [1, 1]),
    )
    counts, _ = _cheapest([current, ideal], today, [1.0, 2.0], 1.0)
    assert current.variance_at(today, counts) == pytest.approx(1.0, rel=1e-3)
