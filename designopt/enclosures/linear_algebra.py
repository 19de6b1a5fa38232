"""Products, norms, determinants and small linear solves on traced arrays."""

import string
from collections import Counter
from typing import Any

import numpy as np

from designopt.enclosures import taylor
from designopt.enclosures.array_functions import handles
from designopt.enclosures.traced import Traced, elementwise, lifted


@handles(np.outer, np.linalg.outer)
def _outer(a: Any, b: Any) -> Any:
    a, b = lifted(a, b)
    return a.reshape(-1, 1) * b.reshape(-1)


@handles(np.tensordot)
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = lifted(a, b)
    first, second = (range(-axes, 0), range(axes)) if np.ndim(axes) == 0 else axes
    first, second = np.array(first, int, ndmin=1).tolist(), np.array(second, int, ndmin=1).tolist()
    count = len(first)
    a, b = np.moveaxis(a, first, range(-count, 0)), np.moveaxis(b, second, range(count))
    left, summed, right = a.shape[: a.ndim - count], b.shape[:count], b.shape[count:]
    if a.shape != left + summed:
        raise ValueError(f"shapes {a.shape} and {b.shape} do not match for the sum")
    size = int(np.prod(summed))
    return (a.reshape(-1, size) @ b.reshape(size, -1)).reshape(left + right)[()]


@handles(np.dot)
def _dot(a: Any, b: Any) -> Any:
    a, b = lifted(a, b)
    return _tensordot(a, b, (-1, -min(2, b.ndim))) if a.ndim and b.ndim else a * b


@handles(np.inner)
def _inner(a: Any, b: Any) -> Any:
    a, b = lifted(a, b)
    return _tensordot(a, b, (-1, -1)) if a.ndim and b.ndim else a * b


@handles(np.vdot)
def _vdot(a: Any, b: Any) -> Any:
    a, b = lifted(a, b)
    return a.reshape(-1).conj() @ b.reshape(-1)


@handles(np.cross)
def _cross(a: Any, b: Any) -> Any:
    a, b = lifted(a, b)
    if a.shape[-1] != 3 or b.shape[-1] != 3:
        a.owner.refuse("np.cross of vectors without three entries", "Write out its formula.")
    return a[..., [1, 2, 0]] * b[..., [2, 0, 1]] - a[..., [2, 0, 1]] * b[..., [1, 2, 0]]


@handles(np.kron)
def _kron(a: Any, b: Any) -> Any:
    a, b = lifted(a, b)
    first = a.rearranged(lambda places: np.kron(places, np.ones(b.shape, int)))
    return first * b.rearranged(lambda places: np.kron(np.ones(a.shape, int), places))


@handles(np.trace)
def _trace(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Any:
    return np.diagonal(a, offset, axis1, axis2).sum(axis=-1)


@handles(np.einsum)
def _einsum(subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    arrays = lifted(*operands)
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    terms = inputs.split(",")
    hidden = [a.ndim - len(term.replace("...", "")) for a, term in zip(arrays, terms, strict=True)]
    spare = string.digits[: max(hidden)]  # names for the axes behind "..."
    if not arrow:
        once = [letter for letter, count in Counter(inputs).items() if count == 1]
        output = "..." + "".join(sorted(filter(str.isalpha, once)))
    output = output.replace("...", spare)
    terms = [t.replace("...", spare[len(spare) - n :]) for t, n in zip(terms, hidden, strict=True)]
    letters = list(dict.fromkeys(output + "".join(terms)))
    product = None
    for array, term in zip(arrays, terms, strict=True):
        own = sorted({letters.index(letter) for letter in term})
        places = np.einsum(array.places, [letters.index(letter) for letter in term], own)
        places = np.expand_dims(places, [i for i in range(len(letters)) if i not in own])
        factor: Any = array.rearranged(lambda _, moved=places: moved)  # type: ignore[misc]
        product = factor if product is None else product * factor
    assert product is not None
    total = np.any if product.boolean else np.sum
    result: Any = total(product, axis=tuple(range(len(output), len(letters))))
    result.storage.frozen = len(arrays) == 1 and len(output) == len(letters)  # NumPy's is a view
    return result


@handles(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    of_matrices = np.size(axis) == 2 or (axis is None and x.ndim > 1)
    if ord in (None, "fro") or (ord == 2 and not of_matrices):
        squares = x.real**2 + x.imag**2 if np.iscomplexobj(x) else x**2
        return np.sqrt(squares.sum(axis, keepdims=keepdims))
    if of_matrices or ord not in (1, np.inf):
        x.owner.refuse(
            f"np.linalg.norm with ord={ord}", "Use the Frobenius norm, or write out its formula."
        )
    return (np.sum if ord == 1 else np.max)(abs(x), axis, keepdims=keepdims)


@handles(np.linalg.matrix_power)
def _matrix_power(a: Any, n: int) -> Any:
    a = _inv(a) if n < 0 else a
    result = np.zeros_like(a) + np.eye(a.shape[-1])
    for _ in range(abs(n)):
        result = result @ a
    return result


def _require_square(a: Traced) -> int:
    if a.ndim < 2 or a.shape[-1] != a.shape[-2]:
        raise np.linalg.LinAlgError(f"the last two axes must be square, got shape {a.shape}")
    return a.shape[-1]


@handles(np.linalg.det)
def _det(a: Any) -> Any:
    """Bird's algorithm, which never divides (Information Processing Letters 111, 2011)."""
    size, product = _require_square(a), a
    diagonal = np.arange(size)
    for _ in range(size - 1):
        later = np.cumsum(product[..., diagonal[:0:-1], diagonal[:0:-1]], axis=-1)
        upper = np.triu(product, 1)
        upper[..., diagonal[:-1], diagonal[:-1]] = -later[..., ::-1]
        product = upper @ a
    return product[..., 0, 0] * (-1.0) ** (size - 1)


@handles(np.linalg.inv)
def _inv(a: Any) -> Any:
    return _solve(a, np.eye(_require_square(a)))


@handles(np.linalg.solve)
def _solve(a: Any, b: Any) -> Any:
    """Gauss-Jordan elimination, after an approximate inverse has made pivoting needless."""
    a, b = lifted(a, b)
    size, inverse = _require_square(a), _inverse_at_centres(a)
    right = inverse @ (b[:, None] if b.ndim == 1 else b)
    left = np.broadcast_to(inverse @ a, (*right.shape[:-1], size))
    rows: Any = np.concatenate((left, right), axis=-1)
    for step in range(size):
        pivot = elementwise(_nonzero, rows[..., step, :1])
        row = rows[..., step, 1:] / pivot
        rows = rows[..., 1:] - rows[..., :1] * row[..., None, :]
        rows[..., step, :] = row
    return rows[..., 0] if b.ndim == 1 else rows


def _nonzero(pivot: taylor.Taylor) -> taylor.Taylor:
    """Return a pivot, made undefined where it may be zero and the matrix singular."""
    bounds = (pivot if not pivot.is_complex else taylor.real(pivot)).bounds
    undefined = taylor.between(pivot.basis, bounds + np.nan, pivot.spread)
    return taylor.select(bounds[0] > 0, pivot, undefined)


def _inverse_at_centres(a: Traced) -> Any:
    """Return, for each box, some matrix near the inverse of `a`. Any matrix would be correct."""
    model = a.model
    centres = np.moveaxis(model.centre.reshape(*a.shape, -1), -1, 0)
    signs, logarithms = np.linalg.slogdet(centres)
    regular = ((signs != 0) & np.isfinite(logarithms))[..., None, None]
    inverses = np.nan_to_num(np.linalg.inv(np.where(regular, centres, np.eye(a.shape[-1]))))
    values = np.moveaxis(inverses, 0, -1).reshape(a.size, -1)
    return Traced(a.owner, taylor.constant(model.basis, values), a.shape)
