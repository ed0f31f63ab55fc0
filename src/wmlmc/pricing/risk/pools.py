"""Risks that come by the hundred: correlations, and a surface's nodes or quotes.

The kernel pools the derivatives in the loadings and in the surface's shapes over each replicate's
paths. The chain rule then runs once a task, and not once a path.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.multilevel.moments import REPLICATES
from wmlmc.pricing.draft import Draft
from wmlmc.pricing.models.local import LocalVol
from wmlmc.pricing.models.schemes.local import Matched
from wmlmc.pricing.risk.plan import Derivative
from wmlmc.pricing.risk.slopes import BAND_STEP, slopes_of
from wmlmc.process.reverse.sweeps import Pools, SurfaceSlopes


class Pooling:
    def __init__(self, draft: Draft, risks: Sequence[Derivative], shifts: bool) -> None:
        """`shifts` says that some risk moves a whole surface."""
        self.draft, self.shifts, model = draft, shifts, draft.model
        self.pairs = np.array([x.entry.place for x in risks if x.name == "corr"]).reshape(-1, 2)
        self.order = np.array([risk.name == "corr" for risk in risks], bool)
        self.factors = len(model.initial_prices) if len(self.pairs) else 0
        self.members: list[Any] = [each.underlying for each in model.assets]
        self.surfaces: dict[int, _Surface] = {}
        self.size = self.factors**2 * REPLICATES
        self._slopes: dict[tuple[int, int], SurfaceSlopes] = {}
        for asset, member in enumerate([] if self.order.all() else self.members):
            if any(each.shape == "surface" for each in member.parameters.values()):
                self.surfaces[asset] = _Surface(member, draft, self.size, self._matched(asset))
                self.size += self.surfaces[asset].size

    @property
    def pools(self) -> Pools:
        return Pools(self.factors, self.size, self.slopes)

    def slopes(self, asset: int, level: int) -> SurfaceSlopes | None:
        """A level's fine paths and the next one's coarse paths share them."""
        own = self.surfaces.get(asset)
        if not (own or (self.shifts and self._matched(asset))):
            return None
        if (asset, level) not in self._slopes:
            made = SurfaceSlopes(
                *(own.offset, own.width, own.knots) if own else (-1, 0, np.zeros(0))
            )
            if self._matched(asset):
                surface, shapes_of = self.members[asset].surface, own.shapes_of if own else None
                made = made._replace(
                    **slopes_of(surface, self.draft, level, shapes_of, self.shifts)
                )
            self._slopes.setdefault((asset, level), made)
        return self._slopes[asset, level]

    def _matched(self, asset: int) -> bool:
        return isinstance(self.draft.dynamics[0].schemes[asset], Matched)

    def chain(self, pools: FloatArray, scalings: FloatArray) -> FloatArray:
        """See `Risks.chain`. `scalings` are the derivatives in each asset's loadings' size."""
        risks = np.empty((len(pools), len(self.order), REPLICATES))
        if self.factors:
            risks[:, self.order] = self._correlations(pools, scalings)
        if self.surfaces:
            risks[:, ~self.order] = np.concatenate(
                [x.chain(pools) for x in self.surfaces.values()], axis=1
            )
        return risks

    def _correlations(self, pools: FloatArray, scalings: FloatArray) -> FloatArray:
        """Loadings L move by half the change of the matrix, times the inverse of L's transpose."""
        size, loadings = self.factors, self.draft.model.loadings
        assert loadings is not None
        adjoint = pools[:, : size * size * REPLICATES].reshape(-1, size, size, REPLICATES)
        if scalings.any():
            from wmlmc.pricing.techniques.preintegration.directions import raising_all

            mix = raising_all(loadings)
            assert mix is not None
            adjoint = adjoint + (scalings / (loadings @ mix)[:, None])[:, :, None] * mix[:, None]
        moved = 0.5 * np.linalg.inv(loadings).T @ adjoint
        i, j = self.pairs.T
        return np.asarray(moved[:, i, j] + moved[:, j, i])


class _Surface:
    """A surface as a sum of shapes: its nodes' hats, or under matched steps its fit's splines."""

    def __init__(self, model: LocalVol, draft: Draft, offset: int, matched: bool) -> None:
        self.model, self.fit, self.offset = model, model.fit, offset
        self.splines = bool(self.fit) and matched
        times, knots = draft.times, np.array(model.times)
        middles = 0.5 * (times[:-1] + times[1:])
        self.knots = np.zeros((max(1, len(middles)), 3))
        if self.fit:  # the surface is constant between two expiries
            expiries = knots[::2]
            self.knots[: len(middles), 0] = np.searchsorted(expiries[:-1], middles)
            self.rows = len(expiries)
        else:
            places = np.interp(times, knots, np.arange(len(knots)))
            earlier = np.floor(0.5 * (places[:-1] + places[1:]))
            shares = places[:-1] - earlier, np.diff(places) / np.diff(times)
            self.knots[: len(middles)] = np.column_stack([earlier, *shares])
            self.rows = int(np.less([-1.0, *model.times[:-1]], draft.horizon).sum())
        self.count = len(self.fit.shapes[0]) if self.fit and self.splines else len(model.spots)
        self.width = BAND_STEP * -(-(self.count + 1) // BAND_STEP)
        self.size = (self.rows + 1) * REPLICATES * self.width

    def shapes_of(self, time: float) -> tuple[int, FloatArray]:
        """Return a number for the shapes at that time, and how each moves the vols at the spots."""
        if not (self.fit and self.splines):
            return 0, np.eye(self.width, self.count)
        expiry = int(np.searchsorted(self.model.times[:-1:2], time))
        shapes = self.fit.shapes[expiry] * np.array(self.model.vols[2 * expiry])
        return expiry, np.pad(shapes, ((0, self.width - self.count), (0, 0)))

    def chain(self, pools: FloatArray) -> FloatArray:
        own = pools[:, self.offset : self.offset + self.size]
        own = own.reshape(len(pools), -1, REPLICATES, self.width)
        sums = own[:, : self.rows, :, : self.count].swapaxes(2, 3).copy()
        # The padding takes the last shape's share of what lies beyond a band.
        sums[:, :, -1] += own[:, : self.rows, :, self.count :].sum(axis=3)
        if not self.fit:
            return sums.reshape(len(pools), -1, REPLICATES)
        if not self.splines:
            sums = (np.array(self.fit.shapes) * np.array(self.model.vols[::2])[:, None]) @ sums
        return np.asarray(self.fit.slopes.T @ sums.reshape(len(pools), -1, REPLICATES))
