"""What the models of several assets share."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any, Self

from wmlmc import _checks
from wmlmc._checks import FloatArray
from wmlmc._labels import Labels, labelled
from wmlmc.pricing.market.correlation import principal_loadings
from wmlmc.pricing.models.model import Model, Survey
from wmlmc.process.scheme import Diffusion

MAX_ASSETS = 1000


class Correlated(Model):
    """One-asset models on correlated noise. A question about one asset goes to the first."""

    corr: Any
    _assets: tuple[Model, ...]

    def _join(self, assets: Sequence[Model], corr: FloatArray, labels: Labels | None) -> None:
        _checks.settle(
            self,
            **self._fields_of(labelled(assets, labels), labels),
            corr=labelled(map(tuple, corr.tolist()), labels),
            loadings=principal_loadings(corr),
            homogeneous=all(each.homogeneous for each in assets),
            nonsmooth_greeks=tuple({greek for each in assets for greek in each.nonsmooth_greeks}),
        )
        self._check_short_rate()

    def _fields_of(self, assets: tuple[Model, ...], labels: Labels | None) -> dict[str, Any]:
        """Return the attributes that follow from the assets."""
        s0 = labelled([each.s0 for each in assets], labels)
        return {"_assets": assets, "s0": s0, "rate": assets[0].rate}

    def _scheme_of(self, asset: Model, scheme: str) -> str:
        """Return the name of the scheme that an asset takes. By default it takes its own."""
        return asset.schemes[0]

    def _under(self, scheme: str) -> Iterator[tuple[Model, str]]:
        return ((each, self._scheme_of(each, scheme)) for each in self.assets)

    @property
    def assets(self) -> Sequence[Model]:
        return self._assets

    def discretised_assets(self, scheme: str, times: FloatArray) -> list[Diffusion]:
        return [each.discretised(own, times) for each, own in self._under(scheme)]

    @property
    def conditional(self) -> bool:
        return False

    def forecastable(self, time: float) -> bool:
        return self.assets[0].forecastable(time) and not self.assets[0].conditional

    def volatility(self) -> float:
        return self.assets[0].volatility()

    def spread(self, time: float) -> float:
        return self.assets[0].spread(time)

    @property
    def diffusive(self) -> bool:
        return self.assets[0].diffusive

    @property
    def deterministic(self) -> bool:
        return all(each.deterministic for each in self.assets)

    @property
    def knows_forwards(self) -> bool:
        return all(each.knows_forwards for each in self.assets)

    @property
    def built_in(self) -> bool:
        return all(each.built_in for each in self.assets)

    def curve_times(self) -> list[float]:
        return [time for each in self.assets for time in each.curve_times()]

    def survey(self, scheme: str, maturity: float) -> Survey:
        surveys = [each.survey(own, maturity) for each, own in self._under(scheme)]
        return Survey(
            sorted({time for each in surveys for time in each.breaks}),
            min(each.time_scale for each in surveys),
            bridge_scale=min(each.bridge_scale for each in surveys),
        )

    def base_steps(self, scheme: str, maturity: float) -> float:
        return max(each.base_steps(own, maturity) for each, own in self._under(scheme))

    def changed(self, name: str, change: Callable[[Any], Any]) -> Self:
        """Change it in every asset. They often hold one curve, which is then changed once."""
        change = cache(change)
        return self.with_assets({k: x.changed(name, change) for k, x in enumerate(self.assets)})

    def with_assets(self, changed: Mapping[int, Model]) -> Self:
        # A bump leaves the correlations as they were, and factorising them again would be slow.
        assets, labels = [changed.get(*pair) for pair in enumerate(self.assets)], self.labels
        return self._copied(**self._fields_of(labelled(assets, labels), labels))
