"""Lets a checkpoint go on with the surface that its samples were drawn on.

A checkpoint holds a fitted model's nodes. Another release may fit other nodes to the same quotes,
and samples of the two must not be mixed.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from wmlmc._labels import labelled
from wmlmc._warnings import warn
from wmlmc.multilevel.hierarchy import Hierarchy
from wmlmc.multilevel.running.identity import difference
from wmlmc.pricing.models.local import LocalVol
from wmlmc.pricing.models.model import Model
from wmlmc.pricing.models.multi_asset import MultiAsset

_TABLE = "times", "spots", "vols"
_AS_TEXT = re.compile(r"LocalVol\(s0=[^,]*, times=(.*?), spots=(.*?), vols=(.*?), rate=")


def on_saved_surfaces(
    model: Model, problem: Any, rebuilt: Callable[[Model], Hierarchy]
) -> Hierarchy | None:
    """Return the hierarchy on the nodes in `problem`, if nothing but an earlier fit differs."""
    members = model.models if isinstance(model, MultiAsset) else [model]
    earlier = [_on_nodes(*pair) for pair in zip(members, _saved_models(problem), strict=True)]
    if all(new is old for new, old in zip(earlier, members, strict=True)):
        return None
    if isinstance(model, MultiAsset):
        hierarchy = rebuilt(MultiAsset(labelled(earlier, model.labels), model.corr))
    else:
        hierarchy = rebuilt(earlier[0])
    if difference(problem, hierarchy):
        return None
    text = (
        "the checkpoint's samples are of an earlier fit to these quotes, so the run goes on with "
        "that surface, and not the model's own. To price on the new fit, start another checkpoint."
    )
    warn(UserWarning(text))
    return hierarchy


def is_fitted(model: Model) -> bool:
    """Return whether any asset has a surface that was fitted to quotes."""
    members = model.models if isinstance(model, MultiAsset) else [model]
    return any(isinstance(each, LocalVol) and each.fit for each in members)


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


def _on_nodes(model: Model, saved: dict[str, Any]) -> Model:
    if not (isinstance(model, LocalVol) and model.fit):
        return model
    own = model.fit.checkpoint_arguments(saved)
    if all(own[name] is saved[name] for name in _TABLE):
        return model
    times, spots, vols = (np.array(saved[name], float) for name in _TABLE)
    earlier = LocalVol._from_fit(replace(model.fit, table=(times, spots, vols)), model.horizon)
    # Files of release 0.2 do not hold the quotes, so their nodes must show them.
    return earlier if "quotes" in saved or model.fit.explains(times, spots, vols) else model
