"""Right Jacobians are never blamed, and wrong ones are found, on seeded awkward functions."""

import zlib

import numpy as np
import pytest

import designopt as do


class Plain(do.MaxFunction):
    """A user's own kind of function, whose derivatives can be had only at the point checked."""

    def __init__(self, values, jacobian):
        self.values, self.jacobian = values, jacobian

    def pieces(self, x, context):
        function = self

        class Own(do.Pieces):
            analytic = True

            def values_at(self, x):
                return function.values(x)

            def differentiate(self):
                return function.jacobian(self.x)

        return Own(x, self.values(x), context)


def smooth(rng, n):
    a, linear = rng.normal(size=(2, 3, n)) * (rng.random((2, 3, n)) < 0.7)
    b = rng.integers(0, 2, 3) * rng.normal(size=3)
    x = rng.normal(size=n) if rng.random() < 0.5 else rng.choice([0, 0, 1, -1, 2, 6e-17], n)
    return (
        lambda z: np.sin(a @ z + b) + linear @ z,
        lambda z: np.cos(a @ z + b)[:, None] * a + linear,
        x,
    )


def faint_entries(rng, n):
    f, slopes, x = smooth(rng, n)
    weights, width = 10 ** rng.uniform(-18, -6, (3, n)), 10 ** rng.uniform(-4, 0)
    keep = np.arange(n) > 0
    return (
        lambda z: f(z * keep) + 1 + weights @ np.tanh((z - x) / width),
        lambda z: slopes(z * keep) * keep + weights / width / np.cosh((z - x) / width) ** 2,
        x,
    )


def kinks(rng, n):
    f, slopes, x = smooth(rng, n)
    normal, weight = rng.integers(-1, 2, n), rng.normal(size=3)
    place = normal @ x + rng.choice([0, 1, -1]) * 10 ** rng.uniform(-16, -3)
    return (
        lambda z: f(z) + weight * abs(normal @ z - place),
        lambda z: slopes(z) + np.outer(weight, normal * (1 if normal @ z > place else -1)),
        x,
    )


def jumps(rng, n):
    f, slopes, x = smooth(rng, n)
    place, height = x[0] + rng.choice([0, 1, -1]) * 10 ** rng.uniform(-16, -3), rng.normal(size=3)
    return lambda z: f(z) + height * (z[0] > place), slopes, x


def repeated_eigenvalues(rng, n):
    x, terms = smooth(rng, n)[2], rng.normal(size=(n, 4, 4))
    terms += terms.transpose(0, 2, 1)
    turn = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    split = rng.choice([0, 10 ** rng.uniform(-14, -4)])
    base = turn * (rng.integers(0, 2, 4) + split * rng.random(4)) @ turn.T

    def slopes(z):
        vectors = np.linalg.eigh(base + np.tensordot(z - x, terms, 1))[1]
        return np.einsum("ai,jab,bi->ij", vectors, terms, vectors)

    return lambda z: np.linalg.eigvalsh(base + np.tensordot(z - x, terms, 1)), slopes, x


def singularities(rng, n):
    f, slopes, x = smooth(rng, n)
    x[0], power = rng.choice([0, 10 ** rng.uniform(-40, -3)]), rng.choice([0.1, 0.5, 0.9, 1, 1.5])
    first = np.arange(n) == 0
    if power == 1:
        term, slope = lambda t: t * np.log(abs(t) + 1e-300), lambda t: np.log(abs(t)) + 1
    else:
        term, slope = (
            lambda t: np.sign(t) * abs(t) ** power,
            lambda t: power * abs(t) ** (power - 1),
        )
    return lambda z: f(z) + term(z[0]), lambda z: slopes(z) + np.where(first, slope(z[0]), 0), x


def noise(rng, n):
    f, slopes, x = smooth(rng, n)
    level = 10 ** rng.uniform(-14, -5)

    def values(z):
        return f(z) + level * np.random.default_rng(zlib.crc32(z.tobytes())).normal(size=3)

    return values, slopes, x


def ripples(rng, n):
    (f, slopes, _), x = smooth(rng, n), rng.normal(size=n)
    level = 10 ** rng.uniform(-13, -8)
    return lambda z: f(z) + level * np.sin(z.sum() / level), slopes, x


def single_precision(rng, n):
    f, slopes, x = smooth(rng, n)
    inner, outer = rng.permutation([np.float32, rng.choice([np.float32, float])])
    return lambda z: f(z.astype(inner).astype(float)).astype(outer).astype(float), slopes, x


def cancellation(rng, n):
    f, slopes, x = smooth(rng, n)
    large = 10 ** rng.uniform(2, 9 if (abs(x) > 1e-9).all() else 4)
    return lambda z: (f(z) + large) - (f(x) + large), slopes, x


def flat(rng, n):
    x, power = smooth(rng, n)[2], rng.integers(2, 7)
    centre = x + rng.choice([0, 1e-9, 1e-5], n)
    return (
        lambda z: np.append((z - centre) ** power, 1 - np.cos(z - centre)),
        lambda z: np.r_[np.diag(power * (z - centre) ** (power - 1)), np.diag(np.sin(z - centre))],
        x,
    )


KINDS = [
    smooth, faint_entries, kinks, jumps, repeated_eigenvalues, singularities, noise, ripples,
    single_precision, cancellation, flat,
]  # fmt: skip


def blamed(kind, seed, make=do.finite_max, spoil=False, bounded=True):
    """Check a function in random units. Return the entries named, and the one that was spoilt."""
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 4)
    f, slopes, x = kind(rng, n)
    units, unit = 2.0 ** rng.choice([0, 0, -30, -13, 13, 30], n), 10.0 ** rng.choice([0, -8, 8])
    at_bound = (rng.random(n) < 0.3) & bounded
    bounds = [(a if held else None, None) for a, held in zip(x * units, at_bound, strict=True)]
    entry, mistake = (rng.integers(2), rng.integers(n)), rng.choice([-1, -0.1, 0.1, 1]) * spoil

    def jacobian(u):
        matrix = slopes(u / units)
        matrix[entry] += mistake
        return unit * matrix / units

    with np.errstate(all="ignore"):
        function = make(lambda u: unit * f(u / units), jacobian)
        found = do.check_jacobian(function, x * units, bounds=bounds)
    return [(each.point, each.column) for each in found], entry


@pytest.mark.parametrize("kind", KINDS)
def test_right_jacobians_are_never_blamed(kind):
    assert [seed for seed in range(30) if blamed(kind, seed)[0]] == []


@pytest.mark.parametrize("kind", KINDS)
def test_nor_when_they_can_be_had_at_one_point_only(kind):
    # From one side alone, the other slope of a kink cannot be told from a mistake.
    bounded = kind is not kinks
    assert [seed for seed in range(30) if blamed(kind, seed, Plain, bounded=bounded)[0]] == []


def at_a_generic_point(kind):
    def drawn(rng, n):
        f, slopes, _ = kind(rng, n)
        return lambda z: f(z) + 1, slopes, 0.5 + rng.random(n)

    return drawn


@pytest.mark.parametrize("make", [do.finite_max, Plain])
@pytest.mark.parametrize("kind", [each for each in KINDS if each is not flat])
def test_a_wrong_entry_is_found_and_no_other(kind, make):
    results = [blamed(at_a_generic_point(kind), seed, make, spoil=True) for seed in range(15)]
    assert all(found in ([], [entry]) for found, entry in results)
    # Where noise leaves doubt, the check must say nothing.
    noisy = kind in (noise, ripples, single_precision, cancellation)
    assert sum(not found for found, _ in results) <= (4 if noisy else 0)


def test_nan_is_wrong_where_there_is_a_slope_and_right_at_a_kink():
    def undefined(x):
        return np.full(1, np.nan)

    assert len(do.check_jacobian(do.finite_max(np.sinc, undefined), [0])) == 1
    assert do.check_jacobian(do.finite_max(np.abs, undefined), [0]) == []


def test_a_subgradient_at_a_bound_is_right():
    assert do.check_jacobian(do.finite_max(np.abs, np.sign), [0], bounds=[(0, 1)]) == []


def test_a_wrong_composite_gradient_is_found():
    function = do.composite_max(lambda z: (z**2).sum(axis=1), [np.eye(2)], lambda z: z * [2, 3])
    (found,) = do.check_jacobian(function, [1, 2])
    assert (found.column, found.given, found.estimated) == pytest.approx((1, 6, 4))


def test_a_kink_at_a_bound_is_not_blamed_on_an_index_set():
    function = do.semi_infinite_max(
        lambda x, t: abs(x[0]) + t * x[1], do.Interval(0, 1),
        jacobian=lambda x, t: np.c_[np.full(len(t), np.sign(x[0])), t],
    )  # fmt: skip
    assert do.check_jacobian(function, [0, 1], bounds=[(0, 1), (None, None)]) == []
