"""Warnings that point at the user's own line."""

from __future__ import annotations

import sys
import warnings
from types import FrameType


class InputWarning(UserWarning):
    """An argument is allowed but is probably a slip, or has been repaired."""


def warn(warning: Warning) -> None:
    frame: FrameType | None = sys._getframe()
    depth = 1
    # `dataclasses.replace` stands between the user and a model's checks.
    while frame and frame.f_globals.get("__name__", "").startswith(("wmlmc.", "dataclasses")):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(warning, stacklevel=depth)
