"""Where results find whoever can draw them, since the estimator knows no plot."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

plotter: Callable[[Any], Any]
"""From a result or a surface to a matplotlib figure. The package sets it as it is imported."""
