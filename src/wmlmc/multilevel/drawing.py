"""Where results find whoever can draw them, since the estimator knows no plot."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

plotter: Callable[[Any], Any]
"""Turns a result or a surface into a matplotlib figure. The package sets it as it is imported."""
