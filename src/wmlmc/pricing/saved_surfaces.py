"""Lets a checkpoint go on with the surface and the curves that its samples were drawn on.

A checkpoint holds a fitted model's nodes. Another release may fit other nodes to the same quotes,
or read more of a QuantLib curve, and samples of the two models must not be mixed.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from dataclasses import is_dataclass, replace
from typing import Any, TypeVar

import numpy as np

from wmlmc._labels import labelled
from wmlmc._warnings import warn
from wmlmc.multilevel.checkpoints.identity import difference
from wmlmc.multilevel.exceptions import CheckpointError
from wmlmc.multilevel.hierarchy import Hierarchy
from wmlmc.pricing.market import units
from wmlmc.pricing.market.curves import Curve
from wmlmc.pricing.models.local import LocalVol
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.models.multi_asset import MultiAsset
from wmlmc.pricing.models.quanto import Quanto

H = TypeVar("H", bound=Hierarchy)

_TABLE = "times", "spots", "vols"
_AS_TEXT = re.compile(r"LocalVol\(s0=[^,]*, times=(.*?), spots=(.*?), vols=(.*?), rate=")
_CURVE = re.compile(r'times(?:=\(|": \[)([^])]*)[])], "?factors(?:=\(|": \[)([^])]*)')
"""It finds a curve both in JSON and in a `repr`."""


def on_saved_surfaces(
    model: Model, problem: Any, maturity: float, by_quote: bool, rebuilt: Callable[[Model], H]
) -> H | None:
    """Return the hierarchy on the nodes and curves in `problem`, if nothing else differs.

    `by_quote` says that it has sensitivities to quotes, whose shape must then be the file's.
    """
    members = model.models if isinstance(model, MultiAsset) else [model]
    curves = [curve for curve in _saved_curves(problem) if curve.times[-1] >= maturity]
    earlier = [_on_curves(member, curves) for member in members]
    if is_fitted(model):
        pairs = zip(earlier, _saved_models(problem), strict=True)
        earlier = [_on_nodes(member, saved, by_quote) for member, saved in pairs]
    if all(new is old for new, old in zip(earlier, members, strict=True)):
        return None
    if isinstance(model, MultiAsset):
        hierarchy = rebuilt(MultiAsset(labelled(earlier, model.labels), model.corr))
    else:
        hierarchy = rebuilt(earlier[0])
    if difference(problem, hierarchy):
        return None
    source = "an earlier fit to these quotes" if is_fitted(model) else "a curve that ends sooner"
    text = (
        f"the checkpoint's samples are of {source}, so the run goes on with the file's model, and "
        "not the one given. To price on the new model, start another checkpoint."
    )
    warn(UserWarning(text))
    return hierarchy


def is_fitted(model: Model) -> bool:
    """Return whether any asset has a surface that was fitted to quotes."""
    return any(isinstance(x.underlying, LocalVol) and x.underlying.fit for x in model.assets)


def _saved_models(problem: Any) -> list[dict[str, Any]]:
    """Return each asset's arguments. Release 0.2 saved a problem with early exercise as text."""
    if isinstance(problem, str):
        lists = problem.replace(",)", ")")
        return [
            {
                name: json.loads(x.replace("(", "[").replace(")", "]"))
                for name, x in zip(_TABLE, found, strict=True)
            }
            for found in _AS_TEXT.findall(lists)
        ]
    model = problem["arguments"]["model"]
    return [each["arguments"] for each in model["arguments"].get("models", [model])]


def _on_nodes(model: Model, saved: dict[str, Any], by_quote: bool) -> Model:
    if isinstance(model, Quanto):
        own = _on_nodes(model.model, saved["model"]["arguments"], by_quote)
        return model if own is model.model else replace(model, model=own)
    if not (isinstance(model, LocalVol) and model.fit):
        return model
    known = model.fit.checkpoint_arguments(saved)
    if all(known[name] is saved[name] for name in _TABLE):
        return model
    times, spots, vols = (np.array(saved[name], float) for name in _TABLE)
    earlier = LocalVol._from_fit(replace(model.fit, table=(times, spots, vols)), model.horizon)
    # Files of release 0.2 do not hold the quotes, so their nodes must show them.
    if "quotes" in saved or model.fit.explains(times, spots, vols):
        return earlier
    if model.horizon is None:
        return model
    # Only `from_quantlib` sets a horizon. It chooses the expiries, and that release chose others.
    if not by_quote and model.fit.resembles(times, spots, vols):
        return earlier
    raise CheckpointError(
        "the checkpoint is of another surface, or of the one that release 0.2 read from this "
        "QuantLib process at other dates. To open it, give the LocalVol that repr(model) shows in "
        'that release. One with sensitivities to "vols" opens only there.'
    )


def _saved_curves(problem: Any) -> list[Curve]:
    found = _CURVE.findall(problem if isinstance(problem, str) else json.dumps(problem))
    with units.already_judged():
        return [Curve(*(json.loads(f"[{x.rstrip(',')}]") for x in pair)) for pair in found]


def _on_curves(model: Model, saved: list[Curve]) -> Model:
    """Release 0.2 read a QuantLib curve only to its last pillar, even if it extrapolated."""
    changes: dict[str, Any] = {}
    for name in ("rate", "dividend"):
        own = getattr(model, name, None)
        if isinstance(own, Curve) and not own.quoted_as_rates and own not in saved:
            changes.update((name, curve) for curve in saved if _continues(own, curve))
    if changes and isinstance(model, LocalVol) and model.fit:
        market = replace(model.fit.market, **changes)
        return LocalVol._from_fit(replace(model.fit, market=market), model.horizon)
    return replace(model, **changes) if changes and is_dataclass(model) else model


def _continues(curve: Curve, start: Curve) -> bool:
    shared = [time for time in (*start.times, *curve.times) if time <= start.times[-1]]
    same = np.allclose(curve.discount(shared), start.discount(shared), rtol=1e-12, atol=0)
    return same and curve.times[-1] > start.times[-1]
