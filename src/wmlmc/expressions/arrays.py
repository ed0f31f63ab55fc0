"""Arrays and numbers that stand in for one path's while a NumPy-style function runs.

No rule of NumPy's is copied here. Each operation is first done on samples of the same types and
shapes, so NumPy decides the result's type, and refuses what it would refuse. An array of objects
holds the values, so NumPy also decides what is a view and what is a copy.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar

import numpy as np

from wmlmc.expressions import elements
from wmlmc.expressions.elements import cast, each, lifted, objects
from wmlmc.expressions.expression import Expression, truth, where

BOOL, FLOAT = np.dtype(bool), np.dtype(float)
_ALL = slice(None)
_MISUSED_MASK = "it selects by a mask, and does more than store the result by the same mask"


def is_traceable(dtype: np.dtype[Any]) -> bool:
    """Whether doubles can do its arithmetic. For integers they can, up to 2 ** 53."""
    return dtype in (BOOL, FLOAT) or (dtype.kind in "iu" and dtype != np.uint64)


class Constant(np.ndarray[Any, Any]):
    """A view of a plain array, whose methods accept traced arguments."""

    def dot(self, *arguments: Any, **options: Any) -> Any:
        return np.dot(np.asarray(self), *arguments, **options)

    def searchsorted(self, *arguments: Any, **options: Any) -> Any:
        return np.searchsorted(np.asarray(self), *arguments, **options)


class Traced:
    """An array, a NumPy scalar or a Python number, according to the type `imitated`.

    What a mask selects has no known length. It is held as if the mask were true everywhere, and
    the `mask` marks it, so that nothing can count or mix the entries along its first axis.
    """

    __slots__ = ("_dtype", "_imitated", "_mask", "_values")
    __hash__ = None  # type: ignore[assignment]
    call: ClassVar[Callable[..., Any]]
    """Runs one of NumPy's functions. `functions` sets it, and adds the methods that need it."""

    def __init__(self, values: Any, dtype: Any, imitated: type = np.ndarray, mask: Any = None):
        if not is_traceable(dtype):
            raise TypeError(f"it works in {dtype}")
        self._values, self._dtype, self._imitated, self._mask = values, dtype, imitated, mask

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """So that `isinstance` and `np.isscalar` answer as they would for numbers."""
        return self._imitated

    dtype = property(lambda self: self._dtype)
    ndim = property(lambda self: self._values.ndim)
    shape = property(lambda self: unmasked(self).shape)
    size = property(lambda self: unmasked(self).size)
    flags = property(lambda self: unmasked(self).flags)
    T = property(lambda self: self.transpose())
    real = property(lambda self: self)

    def __len__(self) -> int:
        return len(unmasked(self))

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        plain = each(elements.decided, unmasked(self)).astype(self._dtype)
        plain.flags.writeable = bool(copy)  # A write that was meant for the original must fail.
        return plain if dtype is None else plain.astype(dtype, copy=False)

    def __bool__(self) -> bool:
        return bool(unmasked(self).item())

    def __float__(self) -> float:
        return float(elements.decided(unmasked(self).item()))

    def __int__(self) -> int:
        return int(float(self))

    def __index__(self) -> int:
        operator.index(sample(self))
        return int(self)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return Traced.call(function, *args, **kwargs)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method not in ("__call__", "reduce", "accumulate", "outer") or ufunc.nout != 1:
            raise TypeError(f"it uses {ufunc.__name__}.{method}")
        (out,), chosen = options.pop("out", (None,)), options.pop("where", True)
        run = partial(getattr(ufunc, method), *sample(inputs), **sample(options))
        if out is not None:
            run(out=sample(out) if type(out) is Traced else out.copy())
        like = run()
        if ufunc is np.matmul and not options:
            result = multiplied(ufunc, inputs, like)
        elif ufunc.signature or (chosen is not True and (out is None or method != "__call__")):
            raise TypeError(f"it uses {ufunc.__name__} with options that cannot be traced")
        elif method == "__call__":
            result = _elementwise(ufunc, inputs, like)
        elif method == "outer":
            a, b = map(lift, inputs)
            result = _elementwise(ufunc, (a[(..., *[None] * b.ndim)], b), like)
        else:
            # Without a dtype, NumPy would reduce in that of `out`.
            if out is not None and out.dtype != like.dtype:
                raise TypeError("it reduces into an array of another dtype")
            result = _reduced(ufunc, method, lift(inputs[0]), options, like)
        return result if out is None else store(out, result, chosen)

    def __getitem__(self, key: Any) -> Any:
        mask, index = self._index(key)
        part = self._values[index]
        if mask is not None:
            part = part.reshape(mask.size, *part.shape[mask.ndim :]).copy()
            return Traced(part, self._dtype, mask=mask.copy())
        if type(part) is np.ndarray:
            return Traced(part, self._dtype, mask=self._mask)
        return imitation(part, self._dtype.type(1))

    def __setitem__(self, key: Any, value: Any) -> None:
        mask, index = self._index(key)
        if self._imitated is not np.ndarray:
            raise TypeError("it assigns to an item of a number")
        if not any(part is ... for part in index):
            index = (*index, ...)  # Otherwise an array would be stored as one object.
        new, old = converted(value, self._dtype), self._values[index]
        if mask is None and self._mask is None:
            self._values[index] = unmasked(new)
        elif mask is None:
            self._values[index] = store(self[index], new)._values
        else:
            new = store(self[key], new)._values.reshape(old.shape)
            old[...] = each(where, mask[(..., *[None] * (old.ndim - mask.ndim))], new, old)

    def _index(self, key: Any) -> tuple[Any, tuple[Any, ...]]:
        """A leading mask, if there is one, and a plain index that keeps all that it covers."""
        parts = key if type(key) is tuple else (key,)
        first = parts[0] if parts else ...
        basic = all(type(part) in (int, slice) or part is ... for part in parts[1:])
        if self._mask is not None:
            whole = (type(first) is slice and first == _ALL) or (
                first is ... and sum(part is not None for part in parts) <= self.ndim
            )
            if not (whole and (basic or all(part is None for part in parts[1:]))):
                raise TypeError(_MISUSED_MASK)
        elif type(first) is Traced and first.dtype == BOOL and first.ndim and basic:
            if first.shape != self.shape[: first.ndim]:
                raise IndexError("a mask does not match the shape of its array")
            if _is_symbolic(first):
                return first._values, (*[_ALL] * first.ndim, *parts[1:])
        return None, tuple(np.asarray(part) if type(part) is Traced else part for part in parts)

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        new = converted(self, np.dtype(dtype))
        if new is self and not copy:
            return self
        return imitation(new._values.copy("K"), sample(self).astype(dtype), self._mask)

    def copy(self, order: str = "C") -> Any:
        return Traced(self._values.copy(order), self._dtype, self._imitated, self._mask)

    def __copy__(self) -> Any:
        return self.copy("K")

    def __deepcopy__(self, memo: Any) -> Any:
        return self.copy("K")

    def fill(self, value: Any) -> None:
        store(self, value)

    def item(self, *index: Any) -> Any:
        return imitation(unmasked(self).item(*index), self._dtype.type(1).item())

    def tolist(self) -> Any:
        return [part.tolist() for part in self] if self.ndim else self.item()


def nested(change: Callable[[Traced], Any], value: Any) -> Any:
    """`value`, with each `Traced` changed, in lists, tuples and dicts too."""
    if type(value) in (list, tuple):
        return type(value)([nested(change, part) for part in value])
    if type(value) is dict:
        return {name: nested(change, part) for name, part in value.items()}
    return change(value) if type(value) is Traced else value


def holds_traced(value: Any) -> bool:
    found: list[Traced] = []
    nested(found.append, value)
    return bool(found)


def _is_symbolic(array: Traced) -> bool:
    return Expression in map(type, array._values.flat)


def _sample(value: Traced) -> Any:
    if value._imitated is not np.ndarray:
        return value._imitated(1)
    if _is_symbolic(value):
        return np.ones(value._values.shape, value._dtype)
    return value._values.astype(value._dtype)


sample = partial(nested, _sample)
"""Numbers of the same types and shapes."""


def imitation(values: Any, like: Any, mask: Any = None) -> Any:
    """The `values`, with the type that NumPy or Python gave to `like`."""
    values, like = objects(values), np.asarray(like) if type(like) is Constant else like
    if not (type(like) is np.ndarray or np.isscalar(like)) or values.shape != np.shape(like):
        raise TypeError(f"it makes a {type(like).__name__} that cannot be traced")
    if type(like) is np.ndarray or type(values.item()) is Expression:
        return Traced(values, np.asarray(like).dtype, type(like), mask)
    return type(like)(values.item())


def lift(value: Any) -> Any:
    """A `Traced` for an array, a number or a nested list. Constants are widened, which is exact."""
    if type(value) is Traced:
        return value
    plain = np.asarray(sample(value))
    dtype = FLOAT if plain.dtype.kind == "f" else plain.dtype
    if not holds_traced(value):
        return Traced(objects(plain), dtype)
    parts = [unmasked(converted(part, dtype)) for part in value]
    return Traced(np.stack(parts), dtype)


def converted(value: Any, dtype: np.dtype[Any]) -> Any:
    array = lift(value)
    if array._dtype == dtype:
        return array
    return Traced(cast(array._values, array._dtype, dtype), dtype, mask=array._mask)


def unmasked(array: Traced) -> Any:
    """Its values, for a use that would be wrong if a mask had selected them."""
    if array._mask is not None:
        raise TypeError(_MISUSED_MASK)
    return array._values


def aligned(*arrays: Traced) -> tuple[list[Any], Any]:
    """The values of arrays that are to be broadcast together, and the mask that they share."""
    mask: Any = next((array._mask for array in arrays if array._mask is not None), None)
    ndim = max(array.ndim for array in arrays)
    for array in () if mask is None else arrays:
        if array._mask is None:
            fits = array.ndim < ndim or len(array) == 1
        else:
            fits = array.ndim == ndim and array._mask.shape == mask.shape
            fits = fits and all(map(elements.same, mask.flat, array._mask.flat))
        if not fits:
            raise TypeError(_MISUSED_MASK)
    return [array._values for array in arrays], mask


def along(array: Traced, axis: Any) -> tuple[Any, Any]:
    """Its values and mask, for an operation that mixes entries along `axis`."""
    if array._mask is not None and (axis is None or not np.all(np.mod(axis, array.ndim))):
        raise TypeError(_MISUSED_MASK)
    return array._values, array._mask


def store(target: Any, value: Any, chosen: Any = True) -> Any:
    """Write `value` into `target`, wherever `chosen` is true."""
    if type(target) is not Traced or target._imitated is not np.ndarray:
        raise TypeError("it stores a value in a plain array")
    (old, new, flags), mask = aligned(target, converted(value, target._dtype), lift(chosen))
    if mask is not target._mask:
        raise TypeError(_MISUSED_MASK)
    old[...] = new if chosen is True else each(where, flags, new, old)
    return target


def multiplied(function: Any, inputs: Any, like: Any) -> Any:
    """A sum of products, such as `np.dot`."""
    dtype = np.asarray(like).dtype
    first, *others = (converted(converted(x, dtype), FLOAT) for x in inputs)
    by_rows = function in (np.dot, np.matmul) and 0 < others[0].ndim <= 2
    values, mask = along(first, -1 if by_rows else None)
    values = objects(function(values, *map(unmasked, others)))
    if dtype.kind in "iu":
        values = cast(values, BOOL, dtype)  # They are whole already, as booleans are.
    return imitation(each(truth, values) if dtype == BOOL else values, like, mask)


def _elementwise(ufunc: Any, inputs: Any, like: Any) -> Any:
    dtype = np.asarray(like).dtype
    values, mask = aligned(*(lift(x) if dtype == BOOL else converted(x, dtype) for x in inputs))
    result = objects(lifted(ufunc, dtype)(*values))
    result = each(truth, result) if dtype == BOOL else elements.wrapped(result, dtype)
    return imitation(result, like, mask)


def _reduced(ufunc: Any, method: str, array: Traced, options: dict[str, Any], like: Any) -> Any:
    values, mask = along(converted(array, like.dtype), options.get("axis", 0))
    options.pop("dtype", None)
    if options.get("initial") is not None:
        options["initial"] = unmasked(converted(options["initial"], like.dtype)).item()
    result = getattr(lifted(ufunc, like.dtype), method)(values, **options)
    return imitation(elements.wrapped(objects(result), like.dtype), like, mask)


def _add_operator(name: str, ufunc: Any) -> None:
    """Python's own operator gives the type, since `True + True` is not what NumPy makes of it."""
    python = getattr(operator, f"__{name}__")

    def forward(*inputs: Any) -> Any:
        if ufunc is np.matmul:
            return ufunc(*inputs)
        return _elementwise(ufunc, inputs, python(*map(sample, inputs)))

    def in_place(self: Traced, other: Any) -> Any:
        return ufunc(self, other, out=self) if self._imitated is np.ndarray else NotImplemented

    setattr(Traced, f"__{name}__", forward)
    if hasattr(operator, f"__i{name}__"):
        setattr(Traced, f"__r{name}__", lambda self, other: forward(other, self))
        setattr(Traced, f"__i{name}__", in_place)


_OPERATORS = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
    "pow": np.power,
    "matmul": np.matmul,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "invert": np.invert,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "neg": np.negative,
    "pos": np.positive,
    "abs": np.abs,
}
for _name, _ufunc in _OPERATORS.items():
    _add_operator(_name, _ufunc)
