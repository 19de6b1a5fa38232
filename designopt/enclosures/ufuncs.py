"""NumPy's ufuncs, and their reductions, on traced arrays."""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any

import numpy as np
import scipy.special
from numpy.lib.array_utils import normalize_axis_tuple

from designopt.enclosures import elementary, piecewise, taylor
from designopt.enclosures.taylor import Taylor
from designopt.enclosures.traced import HANDLERS, Traced, current, elementwise, joined, lift

_ANY_NUMBERS = "absolute cos cosh divide exp expm1 log log1p power sin sinh sqrt tan tanh"
_REAL_NUMBERS = "arccos arccosh arcsin arcsinh arctan arctan2 arctanh cbrt hypot"
_LOGIC: dict[Any, Callable[..., Taylor]] = {
    np.logical_and: piecewise.both,
    np.logical_or: piecewise.either,
    np.logical_xor: lambda a, b: piecewise.opposite(piecewise.equal(a, b)),
    np.logical_not: piecewise.opposite,
}


def on_reals(name: str, operation: Callable, *arrays: Traced, boolean: bool = False) -> Traced:
    """Apply an operation that is defined for real values only."""
    for each in arrays:
        if each.dtype.kind == "c":
            each.real_model(name)
    return elementwise(operation, *arrays, boolean=boolean)


def _logical(word: Any, *arrays: Traced) -> Traced:
    """Apply np.logical_and or one of its kind."""
    conditions = [each.astype(bool, False) for each in arrays]
    result = elementwise(_LOGIC[word], *conditions, boolean=True)
    truths = [each.truth() for each in conditions]
    result.storage.formula = lambda: word(*(each() for each in truths))
    return result


def _bitwise(word: Any, *arrays: Traced) -> Traced:
    if not all(each.boolean for each in arrays):
        arrays[0].owner.refuse("A bitwise operation on numbers", "Compare them first.")
    return _logical(word, *arrays)


def _or_logical(numeric: Callable, word: Any, a: Traced, b: Traced) -> Traced:
    """NumPy adds and multiplies truth values as `or` and `and`."""
    return _logical(word, a, b) if a.boolean and b.boolean else numeric(a, b)


def _compared(operation: Callable[[Taylor, Taylor], Taylor], a: Traced, b: Traced) -> Traced:
    result = on_reals("A comparison", operation, a, b, boolean=True)
    key = operation, a.identity(), b.identity()
    conditions = result.model
    result.storage.formula = lambda: current(a.owner).decide(conditions, key)
    return result


def _rounded(like: Traced, value: float) -> Traced:
    return Traced(like.owner, elementary.rounded(like.storage.model, value), ())


def _reciprocal(a: Traced) -> Traced:
    if a.dtype.kind in "bi":
        a.owner.refuse("np.reciprocal of integers, which truncates,", "Write 1 / a.")
    return elementwise(elementary.reciprocal, a)


def _heaviside(a: Any, at_zero: Any) -> Any:
    return np.where(a > 0, 1.0, np.where(a < 0, 0.0, at_zero))


def _logaddexp(a: Any, b: Any) -> Any:
    return np.maximum(a, b) + np.log1p(np.exp(-abs(a - b)))


def _matmul(a: Any, b: Any) -> Any:
    if not a.ndim or not b.ndim or a.shape[-1] != b.shape[-min(2, b.ndim)]:
        raise ValueError(f"matmul: shapes {a.shape} and {b.shape} do not match")
    if b.ndim == 1:
        return _contracted(a * b, -1)
    return _contracted(a[..., None] * (b if a.ndim == 1 else b[..., None, :, :]), -2)


def _contracted(products: Traced, axis: int) -> Traced:
    return reduce(np.logical_or if products.boolean else np.add, products, axis)


def reduce(ufunc: Any, a: Traced, axis: Any = 0, dtype: Any = None, keepdims: bool = False) -> Any:
    """Reduce pairwise, which takes few operations and rounds little."""
    if dtype is not None:
        a = a.astype(dtype)
    elif ufunc in (np.logical_and, np.logical_or):
        a = a.astype(bool)
    elif a.boolean and ufunc in (np.add, np.multiply):
        a = a.astype(np.int64)
    axes = normalize_axis_tuple(range(a.ndim) if axis is None else axis, a.ndim)
    kept = [length for index, length in enumerate(a.shape) if index not in axes]
    count = prod(a.shape[index] for index in axes)
    rows = a.rearranged(lambda p: np.moveaxis(p, axes, range(len(axes))).reshape(count, prod(kept)))
    if not count:
        rows = lift(a.owner, ufunc.reduce(np.zeros(rows.shape, a.dtype), keepdims=True))
    if ufunc is np.add and count > 2 and not a.boolean:
        rows = Traced(a.owner, taylor.total(rows.model, count), (1, prod(kept))).typed_as(a)
    while len(rows) > 1:
        half = len(rows) // 2
        pairs = ufunc(rows[:half], rows[half : 2 * half])
        rows = joined([pairs, rows[-1:]], np.concatenate) if len(rows) % 2 else pairs
    ones = [1 if index in axes else length for index, length in enumerate(a.shape)]
    return rows.reshape(ones if keepdims else kept).copy()


def accumulate(ufunc: Any, a: Traced, axis: int = 0) -> Traced:
    """Return every partial reduction along `axis`."""
    if a.boolean and ufunc in (np.add, np.multiply):
        a = a.astype(np.int64)
    totals: list[Traced] = []
    for row in a.rearranged(lambda places: np.moveaxis(places, axis, 0)):
        totals.append(ufunc(totals[-1], row) if totals else row)
    return joined(totals, partial(np.stack, axis=axis))


def _outer(ufunc: Any, a: Traced, b: Traced) -> Any:
    return ufunc(a.reshape(a.shape + (1,) * b.ndim), b)


def _register() -> None:
    table: dict[Any, Callable[..., Any]] = {
        np.add: partial(_or_logical, partial(elementwise, taylor.add), np.logical_or),
        np.multiply: partial(_or_logical, partial(elementwise, taylor.multiply), np.logical_and),
        np.subtract: partial(elementwise, taylor.subtract),
        np.negative: partial(elementwise, taylor.negative),
        np.conjugate: partial(elementwise, taylor.conjugate),
        np.positive: Traced.copy,
        np.square: lambda a: a * a,
        np.float_power: partial(elementwise, elementary.power),
        np.fabs: partial(on_reals, "fabs", piecewise.magnitude),
        np.exp2: lambda a: np.exp(a * _rounded(a, np.log(2))),
        np.log2: lambda a: np.log(a) * _rounded(a, 1 / np.log(2)),
        np.log10: lambda a: np.log(a) * _rounded(a, 1 / np.log(10)),
        np.reciprocal: _reciprocal,
        np.logaddexp: _logaddexp,
        np.heaviside: _heaviside,
        np.floor_divide: lambda a, b: np.floor(a / b),
        np.remainder: lambda a, b: a - np.floor(a / b) * b,
        np.fmod: lambda a, b: a - np.trunc(a / b) * b,
        np.matmul: _matmul,
        np.vecdot: lambda a, b: _contracted(a.conj() * b, -1),
        scipy.special.expit: lambda a: 1 / (1 + np.exp(-a)),
        np.less: partial(_compared, piecewise.less),
        np.greater: lambda a, b: b < a,
        np.less_equal: lambda a, b: ~(b < a),
        np.greater_equal: lambda a, b: ~(a < b),
        np.equal: partial(_compared, piecewise.equal),
        np.not_equal: lambda a, b: ~(a == b),
    }
    if hasattr(np, "matvec"):  # from NumPy 2.2
        table[np.matvec] = lambda a, b: _contracted(a * b[..., None, :], -1)
    for name in _ANY_NUMBERS.split():
        table[getattr(np, name)] = partial(elementwise, getattr(elementary, name))
    for name in _REAL_NUMBERS.split():
        table[getattr(np, name)] = partial(on_reals, name, getattr(elementary, name))
    for step in np.floor, np.ceil, np.rint, np.trunc, np.sign:
        table[step] = partial(on_reals, step.__name__, partial(piecewise.stepped, step))
    table[np.deg2rad] = table[np.radians] = lambda a: a * _rounded(a, np.pi / 180)
    table[np.rad2deg] = table[np.degrees] = lambda a: a * _rounded(a, 180 / np.pi)
    for extreme, numeric, logical in (
        (np.maximum, piecewise.maximum, np.logical_or),
        (np.fmax, piecewise.maximum, np.logical_or),
        (np.minimum, piecewise.minimum, np.logical_and),
        (np.fmin, piecewise.minimum, np.logical_and),
    ):
        table[extreme] = partial(_or_logical, partial(on_reals, extreme.__name__, numeric), logical)
    symbols = np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.invert
    for word, symbol in zip(_LOGIC, symbols, strict=True):
        table[word], table[symbol] = partial(_logical, word), partial(_bitwise, word)

    HANDLERS.update(table)
    for ufunc in table:
        if ufunc.nin == 2 and ufunc.signature is None:
            HANDLERS[ufunc, "outer"] = partial(_outer, ufunc)
    for ufunc in np.add, np.multiply, np.maximum, np.minimum, np.logical_and, np.logical_or:
        HANDLERS[ufunc, "reduce"] = partial(reduce, ufunc)
        HANDLERS[ufunc, "accumulate"] = partial(accumulate, ufunc)


_register()
