"""Lets a kernel call the user's functions in Python, a tile at a time."""

from __future__ import annotations

import ctypes
import math
import threading
from collections.abc import Callable
from ctypes import c_double, c_int, c_int64, c_void_p
from typing import Any, TypeVar

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc._kernels.program import Program

STEP = ctypes.CFUNCTYPE(
    c_int, c_double, c_double, c_double, c_int, c_void_p, c_void_p, c_void_p, c_int64
)
PAYOFF = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p, c_int64)
"""`UserStep` and `UserPayoff` of `plan.pyx`."""
POLL_SECONDS = 0.05

T = TypeVar("T")


class PythonCallbacks:
    """For one task, so that concurrent tasks share no record of failure."""

    def __init__(self, program: Program) -> None:
        self._dynamics, self._contract = program.dynamics, program.contract
        self._errors: list[BaseException] = []

    def run(self, job: Callable[[int, int], T]) -> T:
        """`job(step address, payoff address)`. Raises whatever a callback raised."""
        results: list[T] = []
        finished = threading.Event()

        def work() -> None:
            try:
                pointers = STEP(self._guarded(self._step)), PAYOFF(self._guarded(self._pay))
                results.append(job(*(ctypes.cast(p, c_void_p).value or 0 for p in pointers)))
            except BaseException as error:
                self._errors.append(error)
            finished.set()

        if threading.current_thread() is not threading.main_thread():
            work()
        else:
            # On the main thread a signal can raise as a callback is entered, before any `try`, and
            # ctypes would print the exception and carry on. So the main thread only waits.
            try:
                threading.Thread(target=work, name="wmlmc callbacks", daemon=True).start()
                while not finished.wait(POLL_SECONDS):
                    pass
            except BaseException as error:
                self._errors.append(error)
                finished.wait(POLL_SECONDS)
                raise
        if self._errors:
            raise self._errors[0]
        return results[0]

    def _guarded(self, action: Callable[..., None]) -> Callable[..., bool]:
        def callback(*arguments: Any) -> bool:
            if not self._errors:
                try:
                    action(*arguments)
                except BaseException as error:
                    self._errors.append(error)
            return not self._errors

        return callback

    def _step(
        self,
        time: float,
        h: float,
        scale: float,
        affine: int,
        noise: int,
        state: int,
        vol: int,
        lanes: int,
    ) -> None:
        model = self._dynamics
        dw = scale * _read(noise, model.factors, lanes)
        before = _read(state, len(model.start), lanes)
        moved, diffusion = model.function.step(time, h, dw, bool(affine), before)
        _write(state, moved)
        _write(vol, diffusion)

    def _pay(self, observed: int, discounts: int, values: int, lanes: int) -> None:
        dates = len(self._contract.dates)
        prices = _read(observed, dates, self._dynamics.assets, lanes)
        _write(values, self._contract.function.evaluate(prices, _read(discounts, dates + 1)))


def _read(address: int, *shape: int) -> FloatArray:
    """A copy: a traceback can outlive the kernel's memory."""
    return np.frombuffer(ctypes.string_at(address, 8 * math.prod(shape))).reshape(shape)


def _write(address: int, values: FloatArray) -> None:
    ctypes.memmove(address, values.tobytes(), values.nbytes)
