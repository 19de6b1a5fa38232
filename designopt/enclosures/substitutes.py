"""Stand-ins for the functions that NumPy cannot dispatch to a traced array.

np.zeros makes an array that cannot hold traced values, np.array and math.sin ask for plain
numbers, and the Chebyshev helpers use a recurrence that multiplies every error bound by 2.4 at
each degree. `rebinding` puts these in their place.
"""

import cmath
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from designopt.enclosures.trace import Trace
from designopt.enclosures.traced import Traced, lift, lifted, owner_of

_SAME_NAMES = "cos cosh exp exp2 expm1 fabs cbrt log10 log1p log2 sin sinh sqrt tan tanh"
_OTHER_NAMES: dict[str, Any] = {
    "acos": np.arccos, "acosh": np.arccosh, "asin": np.arcsin, "asinh": np.arcsinh,
    "atan": np.arctan, "atan2": np.arctan2, "atanh": np.arctanh, "pow": np.power,
    "degrees": np.degrees, "radians": np.radians,
    "hypot": lambda *sides: np.linalg.norm(np.stack(sides)),
    "log": lambda a, base=None: np.log(a) if base is None else np.log(a) / np.log(base),
}  # fmt: skip
_MAKERS = np.zeros, np.ones, np.full, np.eye, np.identity, np.zeros_like, np.ones_like, np.full_like


def _made(make: Callable[..., Any], owner: Trace, *arguments: Any, **options: Any) -> Any:
    """Return a new array that traced values can be written into."""
    array = make(*arguments, **options)
    plain = type(array) is not np.ndarray or array.dtype.char not in "dD"
    return array if plain else lift(owner, array)[...]


def _if_traced(plain: Any, traced: Any, _: Trace, *arguments: Any, **options: Any) -> Any:
    return (traced if owner_of(arguments) else plain)(*arguments, **options)


def _converted(
    value: Any, dtype: Any = None, *, copy: bool | None = None, ndmin: int = 0
) -> Traced:
    (array,) = lifted(value)
    array = array.astype(dtype or array.dtype, bool(copy))
    return array[(None,) * (ndmin - array.ndim)] if ndmin > array.ndim else array[...]


def _on_scalars(function: Callable[..., Any], dtype: type, *arguments: Any) -> Any:
    return function(*(each.item().astype(dtype) for each in lifted(*arguments)))


def _chebvander(x: Any, deg: int) -> Any:
    """Build T_n from T_(n/2), so that error bounds grow only as the square of the degree."""
    x = np.atleast_1d(lifted(x)[0])[..., None]
    table = np.concatenate((np.ones_like(x), x), axis=-1)
    while (known := table.shape[-1]) <= deg:
        degrees = np.arange(known, min(2 * known - 1, deg + 1))
        products = table[..., degrees // 2] * table[..., (degrees + 1) // 2]
        table = np.concatenate((table, 2 * products - table[..., degrees % 2]), axis=-1)
    return table[..., : deg + 1].copy()


def _chebval(x: Any, c: Any) -> Any:
    x, c = lifted(x, c)
    if c.ndim > 1:
        return np.stack([_chebval(x, c[:, column]) for column in range(c.shape[1])])
    return (_chebvander(x, c.size - 1) @ c.reshape(-1)).reshape(x.shape)[()]


def vectorized(plain: np.vectorize, function: Callable[..., Any], *arguments: Any) -> Any:
    """Call an np.vectorize, of which `function` is the rebound function."""
    if not owner_of(arguments) or plain.signature or plain.excluded:
        return plain(*arguments)
    arrays: Any = np.broadcast_arrays(*lifted(*arguments))
    values = [function(*each) for each in zip(*map(np.ravel, arrays), strict=True)]
    result = lift(arrays[0].owner, values).reshape(arrays[0].shape)
    return result.astype(plain.otypes[0]) if plain.otypes else result


class Joiner:
    """np.r_ or np.c_, for arrays and numbers."""

    def __init__(self, plain: Any) -> None:
        self.plain = plain

    def __getitem__(self, key: Any) -> Any:
        if not owner_of(key):
            return self.plain[key]
        parts = [np.atleast_1d(each) for each in lifted(*key if isinstance(key, tuple) else [key])]
        return np.concatenate(parts) if self.plain is np.r_ else np.hstack([*map(_column, parts)])


def _column(part: Any) -> Any:
    if part.ndim > 2:
        part.owner.refuse("np.c_ of more than two dimensions", "Use np.concatenate.")
    return part[:, None] if part.ndim == 1 else part


def _table() -> dict[int, Callable[..., Any]]:
    traced: dict[Any, Callable[..., Any]] = {
        np.array: partial(_converted, copy=True),
        np.asarray: _converted,
        np.asanyarray: _converted,
        np.ascontiguousarray: partial(_converted, ndmin=1),
        chebyshev.chebval: _chebval,
        chebyshev.chebvander: _chebvander,
        cmath.phase: partial(_on_scalars, np.angle, complex),
    }
    for name, function in ({n: getattr(np, n) for n in _SAME_NAMES.split()} | _OTHER_NAMES).items():
        for module, dtype in (math, float), (cmath, complex):
            if hasattr(module, name):
                traced[getattr(module, name)] = partial(_on_scalars, function, dtype)
    table = {id(plain): partial(_if_traced, plain, each) for plain, each in traced.items()}
    makers: dict[Any, Any] = {make: make for make in _MAKERS} | {
        np.empty: np.zeros,
        np.empty_like: np.zeros_like,
    }
    return {**table, **{id(plain): partial(_made, make) for plain, make in makers.items()}}


# By the id of the function that it stands in for. Each takes the trace as its first argument.
SUBSTITUTES = _table()
