"""Adds the residuals that measure truncation errors to a run's outputs. Trials never see them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wmlmc.pricing.draft import Draft
from wmlmc.process.program import Program


class Residuals(NamedTuple):
    programs: Sequence[Program]
    """The draft's cheaper programs and then its own, all giving the residuals too."""
    truncated: Sequence[int]
    """The output whose error each residual measures."""
    order: Sequence[int] = ()
    """The kernel's outputs that are the run's, if they are not all of them as they stand."""


def residuals_of(draft: Draft) -> Residuals:
    programs, bumps, values = (*draft.cheaper, draft.program), draft.bumps, len(draft.values)
    if bumps.plan and bumps.plan.measured.any():
        measured = bumps.plan.measured
        places = values + np.arange(2 * measured.size).reshape(len(measured), 2, -1)
        order = [*range(values), *places[:, 0].ravel().tolist(), *places[:, 1][measured].tolist()]
        return Residuals(programs, (values + np.flatnonzero(measured)).tolist(), order)
    return Residuals(programs, ())
