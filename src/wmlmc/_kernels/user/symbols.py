"""Numbers that record what is done to them, as LLVM instructions on vectors of paths."""

from __future__ import annotations

from collections.abc import Callable
from itertools import count
from typing import Any, NoReturn

import numpy as np

WIDTH = 8
"""Paths in a vector. LLVM splits it on narrower processors."""
REALS, FLAGS, WORDS = (f"<{WIDTH} x {kind}>" for kind in ("double", "i1", "i64"))
MAX_SYMBOLS = 20_000
"""Longer functions would take seconds to compile, and gain little on NumPy."""
MAX_ROUTES = 64
"""Through a function's branches. Every path takes them all."""


class Graph:
    """The symbols of one trace, in the order they were made. Equal ones are made once."""

    def __init__(self) -> None:
        self.symbols: dict[tuple[Any, ...], Symbol] = {}
        self._turns: dict[str, tuple[Symbol, bool]] = {}

    def record(
        self, code: str, *operands: Any, flag: bool = False, varying: bool = False
    ) -> Symbol:
        key = (code, *(id(each) if isinstance(each, Symbol) else repr(each) for each in operands))
        if key not in self.symbols:
            if len(self.symbols) >= MAX_SYMBOLS:
                raise TypeError(f"it takes more than {MAX_SYMBOLS} operations a path")
            varying = varying or any(getattr(each, "varying", False) for each in operands)
            self.symbols[key] = Symbol(self, code, operands, flag, varying)
        return self.symbols[key]

    def turn(self, condition: Symbol) -> bool:
        """Which way an `if` goes on this run."""
        return self._turns.setdefault(condition.name, (condition, False))[1]

    def explore(self, run: Callable[[], list[Any]]) -> list[Any]:
        """Run a function down each of its routes, and select among the results."""
        routes = count(1)

        def follow(given: dict[str, tuple[Symbol, bool]]) -> list[Any]:
            if next(routes) > MAX_ROUTES:
                raise TypeError(f"its branches make more than {MAX_ROUTES} routes")
            turns = self._turns = dict(given)
            results = run()
            while len(turns) > len(given):
                name, (condition, _) = turns.popitem()
                others = follow({**turns, name: (condition, True)})
                results = [select(condition, a, b) for a, b in zip(others, results, strict=True)]
            return results

        return follow({})


def _arithmetic(instruction: str) -> tuple[Any, Any]:
    def forward(a: Any, b: Any) -> Any:
        if isinstance(b, np.ndarray):
            return NotImplemented
        if is_flag(a) and is_flag(b) and instruction in ("fadd", "fmul"):
            return logic("or" if instruction == "fadd" else "and", a, b)  # as NumPy does
        return record(f"$ = {instruction} contract {REALS} {{0}}, {{1}}", real(a), real(b))

    return forward, lambda b, a: forward(a, b)


def _comparison(predicate: str) -> Any:
    code = f"$ = fcmp {predicate} {REALS} {{0}}, {{1}}"
    return lambda a, b: record(code, real(a), real(b), flag=True)


class Symbol:
    """In `code`, `$` names the result and `{0}`, `{1}`... the operands: symbols or constants."""

    def __init__(
        self, graph: Graph, code: str, operands: tuple[Any, ...], flag: bool, varying: bool
    ) -> None:
        self.graph, self.code, self.operands = graph, code, operands
        self.flag = flag
        """True or false, not a real number."""
        self.varying = varying
        """It differs between paths."""
        self.name = f"%v{len(graph.symbols)}"

    __add__, __radd__ = _arithmetic("fadd")
    __sub__, __rsub__ = _arithmetic("fsub")
    __mul__, __rmul__ = _arithmetic("fmul")
    __truediv__, __rtruediv__ = _arithmetic("fdiv")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("olt", "ole", "ogt", "oge"))
    __eq__, __ne__ = _comparison("oeq"), _comparison("une")

    def __neg__(self) -> Any:
        return self * -1.0

    def __pow__(self, exponent: Any) -> Any:
        from wmlmc._kernels.user.operations import power

        return power(self, exponent)

    def __bool__(self) -> bool:
        return self.graph.turn(truth(self))

    def __float__(self) -> NoReturn:
        raise TypeError("it converts a value to a plain number, or stores it in a plain array")


def record(code: str, *operands: Any, flag: bool = False) -> Symbol:
    graph = next(each.graph for each in operands if isinstance(each, Symbol))
    return graph.record(code, *operands, flag=flag)


def is_flag(value: Any) -> bool:
    return value.flag if isinstance(value, Symbol) else isinstance(value, bool | np.bool_)


def real(value: Any) -> Any:
    if not isinstance(value, Symbol):
        return float(value)
    return select(value, 1.0, 0.0) if value.flag else value


def truth(value: Any) -> Any:
    if not isinstance(value, Symbol):
        return bool(value)
    return value if value.flag else value != 0.0


def logic(instruction: str, a: Any, b: Any) -> Symbol:
    return record(f"$ = {instruction} {FLAGS} {{0}}, {{1}}", truth(a), truth(b), flag=True)


def select(condition: Any, a: Any, b: Any) -> Any:
    if a is b:
        return a
    if not isinstance(condition, Symbol):
        return a if condition else b
    flag = is_flag(a) and is_flag(b)
    kind, convert = (FLAGS, truth) if flag else (REALS, real)
    code = f"$ = select {FLAGS} {{0}}, {kind} {{1}}, {kind} {{2}}"
    return record(code, truth(condition), convert(a), convert(b), flag=flag)


def vector(kind: str, literal: Any) -> str:
    return "<" + ", ".join([f"{kind} {literal}"] * WIDTH) + ">"


def broadcast(scalar: str) -> str:
    """Code that copies a double to every lane."""
    return (
        f"$.one = insertelement {REALS} undef, double {scalar}, i32 0\n"
        f"$ = shufflevector {REALS} $.one, {REALS} undef, <{WIDTH} x i32> zeroinitializer"
    )
