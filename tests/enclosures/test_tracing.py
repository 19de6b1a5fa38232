"""Ordinary NumPy code is traced rightly, or refused by name. It is never proved wrongly."""

import cmath
import contextlib
import functools
import math
from math import exp

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import scipy.special
from numpy import zeros
from numpy.polynomial import Chebyshev, Polynomial, chebyshev, legendre, polynomial

import designopt as do

X = np.array([0.7, -1.3, 0.4])
LOW, HIGH = 0.1, 2.0
MATRIX = np.array([[2.0, -1, 0.5], [0.3, 3, 1], [-1, 0.2, 4]])
WHOLE = np.array([[9, 1], [2, 8]])


def spike(t):
    """Of height 10, and far too narrow for any sample."""
    return 10 * np.exp(-(((t - 0.7312345) / 1e-9) ** 2))


def proved(function, **options):
    return do.certify(do.semi_infinite_max(function, do.Interval(LOW, HIGH)), X, **options)


def accumulated(x, t):
    total = np.zeros(len(t))
    for k, weight in enumerate(x):
        total += weight * np.cos(k * t)
    return total


def filled_columns(x, t):
    basis = np.empty((t.shape[0], 3))
    basis[:, 0], basis[:, 1], basis[:, 2] = 1, t, np.sin(t)
    return basis @ x


def masked(x, t):
    out = zeros(t.size)
    low = t < 0.9
    out[low] = x[0] * t[low]
    out[~low] = np.cos(t[~low]) * 2
    return out


def masked_twice(x, t):
    out = np.empty_like(t)
    out[(t > 0.5) & (t < 0.9)] = -t[(t > 0.5) & (t < 0.9)]
    out[(t <= 0.5) | (t >= 0.9)] = -1
    return out


def through_views(x, t):
    table = np.outer(t, x)
    column, kept = table[:, 1], table[:, 1].copy()
    column *= -t
    table.T[0] += 1
    return table.sum(axis=1) + kept


def scalars_are_not_views(x, t):
    first = alias = x[0]
    first += 1
    product = other = np.dot(x, x)
    product *= 2
    return first * t - alias * t**2 + product - other + x[0]


def transmission_matrices(x, t):
    s = 1j * np.asarray(t, dtype=float)
    one, zero = np.ones_like(s), np.zeros_like(s)
    series = np.array([[one, s * x[0]], [zero, one]]).transpose(2, 0, 1)
    shunt = np.zeros((len(t), 2, 2), dtype=complex)
    shunt[:, 0, 0] = shunt[:, 1, 1] = 1
    shunt[:, 1, 0] = s * x[2]
    return -20 * np.log10(np.abs((series @ shunt @ series).sum(axis=(1, 2)) / 2))


def state_space(x, t):
    resolvent = 1j * t[:, None, None] * np.eye(3) + MATRIX
    return np.abs(np.linalg.solve(resolvent, np.ones((3, 1)))[:, :, 0] @ x)


def one_at_a_time(x, t):
    def response(k):
        a = np.array([[0, 1], [-k, -x[0]]])
        gain = np.linalg.inv(1j * np.eye(2) - a)[0, 1]
        return max(abs(gain), math.sqrt(k) / 2) if k > 0.5 else exp(-k) + cmath.exp(1j * k).imag

    return np.array([response(k) for k in t])


def validated(x, t):
    if np.any(t < LOW) or not np.all(t <= HIGH):
        raise ValueError("out of range")
    with np.errstate(all="raise"):
        return np.log(t) * x[1] * t


def recursion(x, t):
    state = np.zeros_like(t)
    for _ in range(20):
        state = state + 0.05 * (np.tanh(x[0] * t) - t * state)
    return state


class Circuit:
    def impedance(self, w):
        return 1 + 1j * np.asarray(w, float) + 1 / (1j * w)

    def gain(self, x, w):
        return abs(x[0] / self.impedance(w))

    def __call__(self, x, t):
        total = np.zeros(len(t))
        total += np.array([t, t**2]).T @ x[:2]
        return total


def counted(x, t):
    global CALLS
    CALLS += 1
    return x[0] * np.sin(np.asarray(t))


CALLS = 0
HANDLED = [
    accumulated, filled_columns, masked, masked_twice, through_views, scalars_are_not_views,
    state_space, transmission_matrices, one_at_a_time, validated, recursion, counted,
    Circuit(), Circuit().gain,
    functools.partial(lambda x, t, n: np.full(len(t), n) * np.sin(t), n=2.0),
    lambda x, t: chebyshev.chebval(t - 1, x),
    lambda x, t: chebyshev.chebvander(t - 1, 2) @ x,
    lambda x, t: np.polynomial.chebyshev.chebval(t - 1.05, np.cos(np.arange(61.0))),
    lambda x, t: Chebyshev(X, domain=[0, 2])(t) + Polynomial(x)(t),
    lambda x, t: legendre.legval(t, x) + polynomial.polyval(t, x) + polynomial.polyvander(t, 2) @ x,
    lambda x, t: np.poly1d([1, -2, 0.5])(t) + np.vander(t, 3) @ x + t[:, None] ** np.arange(3) @ x,
    lambda x, t: np.polyval(np.polyadd(np.polymul(x, [1, 2]), np.polyder(x)), -t),
    lambda x, t: np.polyval(np.polysub(np.convolve(x, x), [1, 0]), t / 2),
    lambda x, t: np.c_[np.ones_like(t), t, np.sqrt(t)] @ np.r_[x[:2], 1],
    lambda x, t: np.column_stack([t, t**2, 1 / t]).dot(x) + np.vstack([t, -t]).prod(0),
    lambda x, t: np.hstack([t[:, None], np.tile(t, (2, 1)).T]).cumsum(axis=1)[:, ::-1] @ x,
    lambda x, t: np.einsum("mk,k->m", np.cos(np.multiply.outer(t, [1, 2, 3])), x),
    lambda x, t: np.einsum("...ii", t[:, None, None] * MATRIX) - np.inner(np.outer(t**2, x), x),
    lambda x, t: np.tensordot(np.sin(t[:, None, None] * MATRIX), MATRIX) + np.vdot(x, x),
    lambda x, t: np.linalg.det(MATRIX - t[:, None, None] ** 2 * np.diag(x)),
    lambda x, t: np.linalg.matrix_power(np.triu(np.cos(t)[:, None, None] * MATRIX), 3)[:, 0, 2],
    lambda x, t: -np.linalg.norm(np.outer(t, [1, 1j, 2]) - x, axis=1),
    lambda x, t: -np.linalg.norm(np.outer(t, [1, 1, 2]) - x, np.inf, axis=-1),
    lambda x, t: np.diff(np.sin(np.outer(t, [1, 2, 4]))).mean(axis=1),
    lambda x, t: np.trapezoid(np.sin(np.outer(t, np.arange(5))), np.arange(5) / 2),
    lambda x, t: np.cross(np.c_[t, t**2, 1 - t], x) @ [1, 2, 3] + np.kron(t, [1, -2])[1::2],
    lambda x, t: np.sin(np.linspace(0.1, 3 * t, 5)).std(axis=0, ddof=1) + np.isclose(t, 1, 0.1),
    lambda x, t: np.roll(np.outer(t, x), 1, axis=1).max(axis=1) - np.ravel(t) ** 2,
    lambda x, t: np.where(t < 1, 1, 10) * np.sin(3 * t) + (t > 1.5) * 0.1,
    lambda x, t: ((t > 0.5) & (t < 1)).astype(float) * t + ((t > 0.6) + (t > 0.7)),
    lambda x, t: np.select([t < 0.5, t < 1], [t, 2 - t], -1),
    lambda x, t: np.piecewise(t, [t < 1, t < 0.5], [np.sin, 0.2, lambda v: -v]),
    lambda x, t: np.interp(t, [0, 0.5, 1.2, 1.9], [0, 2, 2.5, -1]) * np.cos(t),
    lambda x, t: np.interp(t, [0.5, 1.2], [0, 2], left=3) + t,
    lambda x, t: np.interp(t, [0.5, 1.2], [0, 2], right=3) - t,
    lambda x, t: np.fmod(-t, 0.7) + np.sin(t),
    lambda x, t: np.linalg.inv(np.where(t[:, None, None] < 1, 0, 1) + WHOLE)[:, 0, 0] * t,
    lambda x, t: np.linalg.det(np.where(t[:, None, None] < 1, 0, 1) + WHOLE) * t,
    lambda x, t: np.linalg.solve([[2, 1], [1, 3]], np.stack([t, t * t]))[0],
    lambda x, t: np.clip(3 * np.sin(t), None, 2) - t.clip(0.5, 1) + np.heaviside(t - 1, 0.5),
    lambda x, t: np.sinc(4 * (t - 1)) + np.hypot(t, x[0]) / 10,
    lambda x, t: np.angle(np.polyval(x, 1j * t), deg=True) + np.degrees(np.arctan2(t, 2)),
    lambda x, t: (np.exp(-1j * t) * np.conj(1 / (1 + 1j * t)) ** 0.5).real,
    lambda x, t: 20 * np.log10(np.abs(np.cos(5 * t) * np.exp(1j * t) / (1 + t))),
    lambda x, t: (t % 0.7) * t - np.round(t, 1) + 10 ** (-t) + t ** x[0],
    lambda x, t: np.vectorize(lambda v: v * (2 - v) if v < 1.5 else 0.0)(t),
    lambda x, t: sum(c * t**k for k, c in enumerate(x)) + np.sum([t, -(t**2)], axis=0),
    lambda x, t: np.full_like(t, x[0]) * np.atleast_2d(t).squeeze() * float(x[1]),
    lambda x, t: np.sin(t) * scipy.linalg.expm(np.diag(x))[0, 0],
    lambda x, t: np.array([np.block([[np.eye(1), v * np.ones((1, 1))]]).sum() for v in -t]),
]  # fmt: skip


@pytest.mark.parametrize("function", HANDLED)
def test_ordinary_code_is_bounded_as_a_dense_search_finds_it(function):
    proof = proved(function, tol=1e-7)
    near = np.clip(proof.point + np.linspace(-1e-9, 1e-9, 21), LOW, HIGH)
    values = function(X, np.r_[np.linspace(LOW, HIGH, 2001), near])
    assert proof.success, proof.message
    assert proof.lower - 1e-11 <= values.max() <= proof.upper + 1e-11


def update_through_a_helper(x, t):
    def add(total):
        total += spike(t)

    add(total := np.linspace(0, 0, len(t)))
    return total + t


def update_through_a_view(x, t):
    table = np.outer(np.ones(len(t), int), [1.0, 1.0])
    column = table[:, 0]
    column += spike(t)
    return table[:, 0] * t


def stale_real_part(x, t):
    z = t + 0j
    part = z.real
    z += spike(t)
    return part


def caught(x, t):
    try:
        return t + np.array([float(each) for each in spike(t)])
    except TypeError:
        return t


def cached_by_text(x, t, cache={}):  # noqa: B006
    return t + cache.setdefault(repr(t.tolist()), spike(t))


def cached_by_length(x, t, cache={}):  # noqa: B006
    return t + cache.setdefault(len(t), spike(t))


class Hidden:
    """Its methods are out of the reach of rebinding, so NumPy makes arrays of objects."""

    def imaginary(self, t):
        return t + np.asarray(1j * spike(t)).imag

    def imaginary_later(self, t):
        return t + (1j * np.asarray(spike(t))).imag

    def aliased(self, t):
        seen = np.asarray(t)
        t += spike(t)
        return seen

    def nested(self, t):
        return np.array([np.array([[0, 1], [-k, 0]]).dot([10, 0])[1] for k in -spike(t)])


HIDDEN = Hidden()
ESCAPES = [
    update_through_a_helper, update_through_a_view, stale_real_part, caught, cached_by_text,
    cached_by_length,
    lambda x, t: HIDDEN.imaginary(t),
    lambda x, t: HIDDEN.imaginary_later(t),
    lambda x, t: HIDDEN.aliased(t),
    lambda x, t: HIDDEN.nested(t),
    lambda x, t: t + np.array([math.exp(-(((v - 0.7312345) / 1e-9) ** 2)) * 10 for v in t]),
    lambda x, t: t + np.array([10.0 if abs(v - 0.7312345) < 1e-9 else 0.0 for v in t]),
    lambda x, t: t + 10.0 * np.isclose(t, 0.7312345, 0, 1e-9),
    lambda x, t: t + 10.0 * np.array(abs(t - 0.7312345) < 1e-9, float),
    lambda x, t: t + np.array([0.0, 10.0])[(spike(t) > 5).astype(int)],
    lambda x, t: t + spike(t.astype(np.float64)),
    lambda x, t: t + spike(t).astype(int),
    lambda x, t: t + spike(np.fromiter(t, float)),
    lambda x, t: t + np.nan_to_num(spike(t)),
    lambda x, t: t + np.ma.masked_less(spike(t), 1).filled(0),
    lambda x, t: t + np.add(spike(t), 0, out=np.zeros(len(t)), where=t > 0),
    lambda x, t: t + np.array([max(0, v) for v in spike(t).tolist()]),
]  # fmt: skip


@pytest.mark.parametrize("function", ESCAPES)
def test_a_spike_that_no_sample_sees_is_never_lost(function):
    with contextlib.suppress(TypeError):
        assert proved(function).upper >= 10


@pytest.mark.parametrize(
    "levels",
    [
        lambda t: np.where(t < 1, 1, 2),
        lambda t: np.select([t < 1], [1], 2),
        lambda t: (t > 1).astype(int) + 1,
        lambda t: np.maximum(2 * (t > 1), 1)[:, None].copy().ravel(),
        lambda t: np.stack([t > 0, t > 1, t > 3]).sum(axis=0),
        lambda t: np.ones_like(np.where(t < 1, 1, 2)),
    ],
)
def test_a_fraction_written_among_integers_is_not_taken_at_face_value(levels):
    def excess(x, t, dtype=None):
        limit = levels(t) if dtype is None else levels(t).astype(dtype)
        limit[spike(t) > 5] = 0.75
        return 1 - limit + 0 * t

    assert excess(X, np.array([0.7312345])) == 1  # NumPy truncates the limit to 0
    with contextlib.suppress(TypeError):
        assert proved(excess).upper >= 1
    assert proved(lambda x, t: excess(x, t, float)).upper == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x, t: np.vectorize(lambda v: spike(v), otypes=[int])(t), "float64 to int64"),
        (lambda x, t: np.array([float(v) for v in t]), r"float\(\).*test_tracing.py, line"),
        (lambda x, t: scipy.special.j0(t), "function j0 .* Write it with"),
        (lambda x, t: np.sort(np.outer(t, x))[:, 0], "function sort .* Use np.max"),
        (lambda x, t: np.linalg.eigvalsh(t[:, None, None] * MATRIX)[:, 0], "eigvalsh"),
        (lambda x, t: np.linalg.norm(t[:, None, None] * MATRIX, 2, (1, 2)), "ord=2"),
        pytest.param(
            lambda x, t: abs(scipy.signal.freqz(x, worN=t)[1]),
            "freqz of scipy .* np.polyval",
            marks=pytest.mark.skipif(
                scipy.__version__.startswith("1.15."), reason="its freqz can be traced"
            ),
        ),
        (lambda x, t: np.array([functools.cache(abs)(v) for v in t]), "A cache"),
        (lambda x, t: np.reciprocal(np.where(t < 1, 1, 2)), "reciprocal of integers"),
        (lambda x, t: np.unwrap(t), "function unwrap"),
        (lambda x, t: t.astype(np.float32), "float64 to float32"),
        (lambda x, t: t - t.max(), "other index points"),
        (lambda x, t: t + np.cumsum(spike(t)), "other index points"),
        (lambda x, t: t + spike(t[0]), "other index points"),
        (lambda x, t: t / len(t), r"len\(y\)"),
        (lambda x, t: t + np.linspace(0, 1, t.size), r"len\(y\)"),
        (lambda x, t: t + 1e-9 * np.random.default_rng().random(len(t)), "random numbers"),
        (lambda x, t: t if isinstance(t, np.ndarray) else -t, "type of its arguments"),
        (cached_by_length, "cannot be enclosed"),
        (update_through_a_helper, r"in place.*total \+= spike"),
        (lambda x, t: HIDDEN.imaginary(t), "np.asarray"),
        (lambda x, t: np.maximum(1j * t, 0).imag, "maximum of complex values"),
    ],
)
def test_a_refusal_names_its_cause(function, words):
    with pytest.raises(TypeError, match=words):
        proved(function)
