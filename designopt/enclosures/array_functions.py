"""NumPy's array functions on traced arrays, each written with ufuncs and moves of entries.

An argument that is not named here, such as ``out=``, raises a `TypeError` and so is refused.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from designopt.enclosures import elementary, piecewise
from designopt.enclosures.traced import HANDLERS, Traced, elementwise, joined, lifted
from designopt.enclosures.ufuncs import accumulate, on_reals, reduce

_MOVES = (
    "broadcast_to copy delete diagonal expand_dims flip fliplr flipud matrix_transpose moveaxis "
    "ravel repeat reshape roll rollaxis squeeze swapaxes take tile transpose"
)
_JOINS = "column_stack concatenate dstack hstack stack vstack"


def handles(*functions: Any) -> Callable[[Callable], Callable]:
    """Register the decorated function to stand in for some of NumPy's."""

    def register(handler: Callable) -> Callable:
        HANDLERS.update(dict.fromkeys(functions, handler))
        return handler

    return register


def _moved(function: Callable, a: Any, *arguments: Any, **options: Any) -> Traced:
    (a,) = lifted(a)
    if "out" in options:
        a.owner.refuse(f"{function.__name__} with out=", "Use the value that it returns.")
    return a.rearranged(lambda places: function(places, *arguments, **options))


def _joined(function: Callable, arrays: Any, axis: Any = ...) -> Traced:
    return joined(lifted(*arrays), function if axis is ... else partial(function, axis=axis))


def _with_zeros(function: Callable, a: Any, *arguments: Any, **options: Any) -> Traced:
    """Apply a function that moves entries and fills the other places with zeros."""
    parts = lifted(np.zeros(1, a.dtype), a)
    return joined(parts, lambda places: function(places[1], *arguments, **options))


def _at_least(function: Callable, *arrays: Any) -> Any:
    results = [a.rearranged(function) if isinstance(a, Traced) else function(a) for a in arrays]
    return results[0] if len(results) == 1 else tuple(results)


def _split(function: Callable, a: Traced, *arguments: Any, **options: Any) -> list[Traced]:
    parts = function(a.places, *arguments, **options)
    return [a.rearranged(partial(lambda part, _: part, part)) for part in parts]


def _reduced(
    ufunc: Any, a: Traced, axis: Any = None, dtype: Any = None, *, keepdims: bool = False
) -> Traced:
    return reduce(ufunc, a, axis, dtype, keepdims)


def _accumulated(ufunc: Any, a: Traced, axis: int | None = None) -> Traced:
    return accumulate(ufunc, a.reshape(-1) if axis is None else a, axis or 0)


def _described(function: Callable, *arrays: Any, **options: Any) -> Any:
    """Answer a question about shapes or types alone."""
    plain = [np.zeros(a.shape, a.dtype) if isinstance(a, Traced) else a for a in arrays]
    return function(*plain, **options)


@handles(np.full_like)
def _full_like(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    kind, shape = np.dtype(dtype or a.dtype), a.shape if shape is None else shape
    if kind.kind in "iu":
        return np.full(shape, fill_value, kind)
    result = lifted(a, np.zeros(shape, bool))[1].astype(kind)[...]
    result[...] = fill_value if isinstance(fill_value, Traced) else np.array(fill_value, kind)
    return result


@handles(np.broadcast_arrays)
def _broadcast_arrays(*arrays: Any) -> Any:
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    return tuple(np.broadcast_to(each, shape) for each in arrays)


@handles(np.append)
def _append(arr: Any, values: Any, axis: int | None = None) -> Traced:
    return _joined(np.concatenate, (arr, values), axis)


@handles(np.block)
def _block(arrays: Any) -> Traced:
    def leaves(item: Any) -> list[Any]:
        return [leaf for each in item for leaf in leaves(each)] if type(item) is list else [item]

    def nested(item: Any, places: Any) -> Any:
        return [nested(each, places) for each in item] if type(item) is list else next(places)

    return joined(lifted(*leaves(arrays)), lambda places: np.block(nested(arrays, iter(places))))


@handles(np.where)
def _where(condition: Any, *branches: Any) -> Any:
    if not branches:
        return np.nonzero(condition)
    condition, a, b = lifted(condition, *branches)
    boolean = a.boolean and b.boolean
    result = elementwise(piecewise.where, condition.astype(bool, False), a, b, boolean=boolean)
    return result.typed_as(a, b)


@handles(np.select)
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    result = default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = np.where(condition, choice, result)
    return result


@handles(np.piecewise)
def _piecewise(x: Any, condlist: Any, funclist: Any, *arguments: Any, **options: Any) -> Any:
    conditions = list(condlist) if isinstance(condlist, list | tuple) else [condlist]
    values = [each(x, *arguments, **options) if callable(each) else each for each in funclist]
    default = values.pop() if len(values) > len(conditions) else 0.0
    result = np.zeros_like(x)
    result[...] = _select(conditions[::-1], values[::-1], default)  # the last that holds wins
    return result


@handles(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = min if a_min is None else a_min, max if a_max is None else a_max
    a = +a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


@handles(np.interp)
def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    x, knots, values = lifted(x, xp, fp)
    widths = _diff(knots)
    if not (widths.model.bounds[0] > 0).all():
        x.owner.refuse("np.interp with knots that may not increase", "Sort them.")
    parts = np.clip((x[..., None] - knots[:-1]) / widths, 0.0, 1.0)
    result = values[0] + parts @ np.diff(values)
    if left is not None:
        result = np.where(x < knots[0], left, result)
    return result if right is None else np.where(x > knots[-1], right, result)


@handles(np.round, np.around)
def _round(a: Any, decimals: int = 0) -> Any:
    scale = 10.0 ** abs(decimals)
    return np.rint(a * scale) / scale if decimals >= 0 else np.rint(a / scale) * scale


@handles(np.angle)
def _angle(z: Any, deg: bool = False) -> Any:
    angle = elementwise(elementary.angle, z)
    return np.rad2deg(angle) if deg else angle


@handles(np.mean)
def _mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = np.sum(a, axis, keepdims=keepdims)
    return total / (a.size // total.size)


@handles(np.var)
def _var(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    total = np.sum(abs(a - np.mean(a, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return total / (a.size // total.size - ddof)


@handles(np.linspace)
def _linspace(start: Any, stop: Any, num: int = 50, *, axis: int = 0) -> Any:
    start, stop = lifted(start, stop)
    steps = np.multiply.outer(np.arange(num), (stop - start) / max(num - 1, 1))
    return np.moveaxis(start + steps, 0, axis)


@handles(np.isclose)
def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    a, b = lifted(a, b)
    return abs(a - b) <= atol + rtol * abs(b)


@handles(np.diff)
def _diff(a: Any, n: int = 1, axis: int = -1) -> Any:
    a = np.moveaxis(a, axis, 0).copy()
    for _ in range(n):
        a = a[1:] != a[:-1] if a.boolean else a[1:] - a[:-1]
    return np.moveaxis(a, 0, axis)


@handles(np.trapezoid)
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    if x is not None:
        x = lifted(y, x)[1]
        dx = np.diff(x if x.ndim == 1 else np.moveaxis(x, axis, -1))
    y = lifted(dx, y)[1]
    y = np.moveaxis(y, axis, -1)
    return np.sum(dx * (y[..., 1:] + y[..., :-1]), axis=-1) / 2


@handles(np.polyval)
def _polyval(p: Any, x: Any) -> Any:
    coefficients, x = lifted(p.coeffs if isinstance(p, np.poly1d) else p, x)
    value = np.zeros_like(x, float) + coefficients[0]
    for each in coefficients[1:]:
        value = value * x + each
    return value


@handles(np.vander)
def _vander(x: Any, N: int | None = None, increasing: bool = False) -> Any:
    powers = np.arange(len(x) if N is None else N)
    return x[:, None] ** (powers if increasing else powers[::-1])


@handles(np.convolve)
def _convolve(a: Any, v: Any) -> Any:
    a, v = (np.atleast_1d(each) for each in lifted(a, v))
    lags = np.arange(len(a) + len(v) - 1)[:, None] - np.arange(len(v))
    return np.append(a, 0.0)[np.where((lags >= 0) & (lags < len(a)), lags, -1)] @ v


@handles(np.polyadd)
def _polyadd(a1: Any, a2: Any) -> Any:
    a, b = (np.atleast_1d(each) for each in lifted(a1, a2))
    size = max(len(a), len(b))
    return np.append(np.zeros(size - len(a)), a) + np.append(np.zeros(size - len(b)), b)


@handles(np.polyder)
def _polyder(p: Any, m: int = 1) -> Any:
    for _ in range(m):
        p = p[:-1] * np.arange(len(p) - 1, 0, -1)
    return p


def _register() -> None:
    for names, handler in (
        (_MOVES, _moved),
        (_JOINS, _joined),
        ("diag tril triu", _with_zeros),
        ("atleast_1d atleast_2d atleast_3d", _at_least),
        ("array_split hsplit split vsplit", _split),
        ("iscomplexobj isrealobj ndim result_type shape size", _described),
    ):
        for function in map(partial(getattr, np), names.split()):
            HANDLERS[function] = partial(handler, function)
    if hasattr(np, "unstack"):  # from NumPy 2.1
        HANDLERS[np.unstack] = partial(_split, np.unstack)
    for names, ufunc in (
        ("sum", np.add), ("prod", np.multiply), ("max amax", np.maximum), ("min amin", np.minimum),
        ("all", np.logical_and), ("any", np.logical_or),
    ):  # fmt: skip
        for name in names.split():
            HANDLERS[getattr(np, name)] = partial(_reduced, ufunc)
    HANDLERS.update({
        np.cumsum: partial(_accumulated, np.add),
        np.cumprod: partial(_accumulated, np.multiply),
        np.zeros_like: lambda a, dtype=None, *, shape=None: _full_like(a, 0, dtype, shape=shape),
        np.empty_like: lambda a, dtype=None, *, shape=None: _full_like(a, 0, dtype, shape=shape),
        np.ones_like: lambda a, dtype=None, *, shape=None: _full_like(a, 1, dtype, shape=shape),
        np.std: lambda *arguments, **options: np.sqrt(_var(*arguments, **options)),
        np.real: lambda val: val.real,
        np.imag: lambda val: val.imag,
        np.sinc: partial(on_reals, "sinc", elementary.sinc),
        np.nonzero: lambda a: np.nonzero(a.decided()),
        np.flatnonzero: lambda a: np.flatnonzero(a.decided()),
        np.polysub: lambda a1, a2: _polyadd(a1, np.negative(lifted(a1, a2)[1])),
        np.polymul: _convolve,
    })  # fmt: skip


_register()
