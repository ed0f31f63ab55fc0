"""Runs a NumPy-style function on expressions that stand for one path.

The function's globals and closure are read as it runs, so a trace never holds stale values.
Whatever cannot be recorded raises, and the function is then run some other way.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from wmlmc.expressions import functions
from wmlmc.expressions.arrays import FLOAT, Traced, imitation, nested, unmasked
from wmlmc.expressions.expression import Expression, branching, where
from wmlmc.expressions.graph import Graph
from wmlmc.expressions.substitution import traceable

MAX_ROUTES = 64
"""Through a function's branches. Every path takes them all."""
functions.add_methods()


def on_expressions(function: Any) -> Callable[..., Any]:
    """The same function, from and to arrays of objects.

    It sees each such array as one of doubles, and a bare expression as a Python float.
    """
    copy = traceable(function)

    def run(*arguments: Any) -> Any:
        given = (
            Traced(x, FLOAT) if type(x) is np.ndarray else imitation(x, 1.0) for x in arguments
        )
        return nested(unmasked, copy(*given))

    return run


def explore(run: Callable[[], list[Any]], graph: Graph) -> list[Any]:
    """Run a function down each route through its `if`s, and select among the results.

    `graph` recognises a condition that has been met before.
    """
    routes = count(1)

    def follow(given: dict[int, bool]) -> list[Any]:
        turns = dict(given)

        def decide(condition: Expression) -> bool:
            number = graph.add(condition)
            # Each new condition opens one more route.
            if number not in turns and next(routes) >= MAX_ROUTES:
                raise TypeError(f"its branches make more than {MAX_ROUTES} routes")
            return turns.setdefault(number, False)

        token = branching.set(decide)
        try:
            results = run()
        finally:
            branching.reset(token)
        while len(turns) > len(given):
            number, _ = turns.popitem()
            others = follow({**turns, number: True})
            results = list(map(partial(where, graph.sources[number]), others, results))
        return results

    return follow({})
