"""The population study: does the error bar hold on trades that nobody tuned for?

`families` draws problems, `truths` solves them independently, `targets` sets their accuracy,
`runner` runs the library on them, and `limits` judges the outcomes.
"""

from population.families import FAMILIES, family_of
from population.limits import failures, summary
from population.runner import Outcome, Run, run
from population.trade import Trade, draw

__all__ = ["FAMILIES", "Outcome", "Run", "Trade", "draw", "failures", "family_of", "run", "summary"]
