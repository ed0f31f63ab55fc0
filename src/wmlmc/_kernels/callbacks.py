"""Lets a kernel call the user's functions in Python, a tile at a time."""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable, Sequence
from ctypes import c_void_p
from functools import partial
from typing import TypeVar

import numpy as np

from wmlmc._checks import FloatArray
from wmlmc.expressions.expression import Call
from wmlmc.process.user.calls import OUTSIDE

POLL_SECONDS = 0.05

T = TypeVar("T")


class PythonCallbacks:
    """For one task, so that concurrent tasks share no record of failure."""

    def __init__(self, calls: Sequence[Call]) -> None:
        self._calls = calls
        self._errors: list[BaseException] = []

    def run(self, job: Callable[[dict[Call, int]], T]) -> T:
        """`job(each call's address)`. Raises whatever a callback raised."""
        results: list[T] = []
        finished = threading.Event()

        def work() -> None:
            try:
                pointers = {call: OUTSIDE(partial(self._answer, call)) for call in self._calls}
                addresses = {c: ctypes.cast(p, c_void_p).value or 0 for c, p in pointers.items()}
                results.append(job(addresses))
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

    def _answer(self, call: Call, rows: int, scalars: int, lanes: int) -> bool:
        if not self._errors:
            try:
                inputs = _read(rows, call.inputs * lanes).reshape(call.inputs, lanes)
                outputs = np.array(call.function(inputs, _read(scalars, call.scalars)))
                ctypes.memmove(rows + inputs.nbytes, outputs.tobytes(), outputs.nbytes)
            except BaseException as error:
                self._errors.append(error)
        return not self._errors


def _read(address: int, count: int) -> FloatArray:
    """A copy: a traceback can outlive the kernel's memory."""
    return np.frombuffer(ctypes.string_at(address, 8 * count))
