"""For each action of a timeline, the action that undoes it and the rows that the tape must save."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from wmlmc.process.action import WORK_ROWS, Action, Bank, Binding, Parameter, Row
from wmlmc.process.formula import Formula, tuned
from wmlmc.process.reverse.adjoint import ADJOINT, AFTER, adjoint_of
from wmlmc.process.timeline import Timeline

_OVERWRITTEN = (Bank.STATE, Bank.OBSERVED, Bank.WORK)
"""The other banks hold noise, which is drawn straight onto the tape."""

RowsOf = Callable[[str], Sequence[str] | None]
"""From the name of a kernel to the names of its rows, or to None if there is no such kernel."""


class Undoing(NamedTuple):
    action: Action
    before: list[Row]
    after: list[Row]
    """The rows to save before the forward action and after it, in the order of `Bank.SAVED`."""


class TapeSize(NamedTuple):
    """Bounds on the rows and the entries that one path puts on the tape."""

    step: NDArray[np.int64]
    one_date: NDArray[np.int64]
    all_dates: NDArray[np.int64]
    ends: NDArray[np.int64]
    forecasts: int
    """How many steps may be taken twice."""


class Reverser:
    """Derivatives go to the state, to the `columns` of parameters, and if asked to the mixing."""

    def __init__(self, columns: Container[int], mixing: bool, rows_of: RowsOf) -> None:
        self.columns, self.mixing, self.rows_of = columns, mixing, rows_of
        self._moving_work = set(range(WORK_ROWS))

    def undoings(
        self, timeline: Timeline, read: Sequence[bool], deviation: float
    ) -> list[Undoing | None]:
        """`read` says which watches have a derivative to pass on.

        The actions are in the order of a step, so a working row's writer comes before its readers.
        """
        undoings: list[Undoing | None] = []
        for action in timeline.actions:
            if action is None or (action.watch >= 0 and not read[action.watch]):
                undoings.append(None)
                continue
            formula = action.differentiable(deviation) if action.differentiable else action.formula
            undoings.append(self._undoing(action, formula))
        return undoings

    def _moves(self, binding: Binding | None) -> bool:
        if type(binding) is Parameter:
            return binding.column in self.columns
        if type(binding) is not Row:
            return False
        if binding.bank is Bank.WORK:
            return binding.number in self._moving_work
        return binding.bank in _OVERWRITTEN or (self.mixing and binding.bank is Bank.CORRELATED)

    def _undoing(self, action: Action, formula: Formula) -> Undoing | None:
        bindings, kernel = action.bindings, f"undo {formula.tuned or formula.name}"
        if (names := self.rows_of(kernel)) is not None:
            return self._bound(action, tuned(kernel), names)
        outputs = formula.outputs(bindings)
        symbols = formula.graph(outputs).leaves()
        inputs = frozenset([x.name for x in symbols if self._moves(bindings.get(x.name))])
        work = {
            x: row for x in outputs if type(row := bindings[x]) is Row and row.bank is Bank.WORK
        }
        adjoint, moved = adjoint_of(formula, outputs, inputs, frozenset(outputs).difference(work))
        for name, row in work.items():
            (self._moving_work.add if name in moved else self._moving_work.discard)(row.number)
        if not adjoint.written:
            return None
        return self._bound(action, adjoint, adjoint.compiled(adjoint.outputs(()), False).rows)

    def _bound(self, action: Action, adjoint: Formula, names: Iterable[str]) -> Undoing:
        forward = action.bindings
        bindings = {name: each for name, each in forward.items() if type(each) is not Row}
        before, after = dict[str, Row](), dict[str, Row]()
        for name in names:
            own = forward.get(name.removesuffix(ADJOINT).removesuffix(AFTER))
            if type(own) is Parameter:
                bindings[name] = Row(Bank.PARAMETER_ADJOINT, own.column)
            elif type(own) is not Row:
                continue
            elif not name.endswith(ADJOINT) and own.bank in _OVERWRITTEN:
                (after if name.endswith(AFTER) else before)[name] = own
            elif not name.endswith(ADJOINT):
                bindings[name] = own
            elif own.bank is Bank.CORRELATED and self.mixing:
                bindings[name] = Row(Bank.CORRELATED_ADJOINT, own.number)
            elif own.bank in _OVERWRITTEN and (self._moves(own) or not adjoint.tuned):
                bindings[name] = own
        bindings |= {name: Row(Bank.SAVED, k) for k, name in enumerate([*before, *after])}
        undo = Action(adjoint, bindings, watch=action.watch)
        return Undoing(undo, list(before.values()), list(after.values()))


def tape_size(
    timeline: Timeline,
    undoings: Sequence[Undoing | None],
    agenda: Mapping[int, Sequence[tuple[int, float]]],
) -> TapeSize:
    own = [(len(x.before) + len(x.after), 1) if x else (0, 0) for x in undoings]
    costs = np.array([*own, (0, 0)], np.int64)
    costs[:-1] += costs[[action.needs if action else -1 for action in timeline.actions]]

    def cost(numbers: Sequence[int]) -> NDArray[np.int64]:
        return np.asarray(costs[[*numbers, -1]].sum(axis=0))

    steps = timeline.fine, timeline.coarse, timeline.affine, timeline.coarse_affine
    dates = {k + 1: cost(due) for k, due in timeline.dividends.items()}
    for moment, due in agenda.items():
        dates[moment // 2] = dates.get(moment // 2, 0) + cost([number for number, _ in due])
    by_date = np.array([cost([]), *dates.values()])
    return TapeSize(
        np.max(list(map(cost, steps)), axis=0) + np.array([0, 1]),  # One entry pools the mixing.
        by_date.max(axis=0),
        by_date.sum(axis=0),
        cost(timeline.begin + timeline.finish),
        sum(not moment % 2 for moment in agenda),
    )
