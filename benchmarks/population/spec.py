"""Models and payoffs as plain data whose repr is the code that builds them.

A run evaluates that code, so the call that the report prints is the call that ran. The truths read
the fields, and never touch an object of the library.
"""

import numpy as np


class Spec:
    """A call of `name`, with its keyword arguments as attributes."""

    def __init__(self, name, module="wmlmc", **fields):
        self.name, self.module, self.fields = name, module, fields
        vars(self).update(fields)

    def get(self, field, default=None):
        return self.fields.get(field, default)

    def but(self, **changes):
        return Spec(self.name, self.module, **self.fields | changes)

    def __eq__(self, other):
        return repr(self) == repr(other)

    def __repr__(self):
        return f"{self.module}.{self.name}({keywords(self.fields)})"


class Code(str):
    """Source text, such as a lambda, that a repr leaves unquoted."""

    __repr__ = str.__str__


class EvenDates(tuple):
    """Equally spaced dates up to the maturity, with a short repr."""

    def __new__(cls, maturity, count):
        return super().__new__(cls, np.linspace(0, maturity, count + 1)[1:].tolist())

    def __repr__(self):
        return f"np.linspace(0, {self[-1]}, {len(self) + 1})[1:]"


def keywords(fields):
    return ", ".join(f"{name}={value!r}" for name, value in fields.items())


def rounded(value, digits=4):
    """A Python float, or a list of them, short enough to read in a pasted call."""
    if np.ndim(value):
        return [rounded(entry, digits) for entry in value]
    return float(f"{value:.{digits}g}")
