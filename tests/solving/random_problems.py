"""Random problems as people type them, and an independent verdict on each result.

    python -m tests.solving.random_problems [FIRST] LAST

Data are small integers, zeros, ties and sines of round angles; rows repeat and depend on each
other; starts are zeros and ones; some variables are fixed.
One kind in ten has generic data in random units instead.
"""

import sys
from collections import Counter
from functools import partial

import attrs
import numpy as np
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import designopt as do
from tests.solving.convex import Convex, Piece, clarabel_solve, judged

FIXED_SHARE = 0.1  # of the typed problems, in which one variable is fixed


@attrs.frozen
class Variant:
    """A way to state a problem that must not change its verdict."""

    unit: object = 1.0  # of the variables
    gain: float = 1.0  # of the objective
    offset: float = 0.0
    spread: float = 0.0  # the decades over which the constraints' units vary
    analytic: bool = True
    composite: bool = False
    curved: bool = False  # whether linear constraints are given as nonlinear ones
    keep_feasible: bool = False


def entries(rng, *shape):
    """Return numbers as people type them."""
    kind = rng.integers(5)
    if kind == 0:
        return np.cos(rng.integers(0, 16, shape) * np.pi / rng.choice([2, 3, 4, 6]))
    if kind == 1:
        return rng.integers(-10, 11, shape) * 0.1
    return rng.integers(-2, 4, shape) * (rng.random(shape) < rng.choice([0.6, 1])) * 1.0


def rows_of(rng, count, n):
    """Return rows that are not zero, some of them repeated, dependent or permuted."""
    rows = entries(rng, count, n)
    for i in range(count):
        if i and rng.random() < 0.3:
            first, second = rows[rng.integers(i, size=2)]
            rows[i] = [first, -first, 3 * first, first + second, np.roll(first, 1)][rng.integers(5)]
        if np.abs(rows[i]).max() < 1e-9:
            rows[i, rng.integers(n)] = 1.0
    return rows


def plain_start(rng, n):
    return [np.zeros(n), np.ones(n), np.zeros(n), np.arange(n) * 1.0, entries(rng, n)][
        rng.integers(5)
    ]


def typed_pieces(rng, count, n, curved):
    levels = entries(rng, count) * rng.integers(2)
    pieces = []
    for a, b in zip(rows_of(rng, count, n), levels, strict=True):
        F, c, cone = np.zeros((0, n)), np.zeros(0), False
        if rng.random() < curved:
            F = np.eye(n) if rng.random() < 0.5 else rows_of(rng, rng.integers(1, n + 1), n)
            c, a = entries(rng, len(F)), a * rng.integers(2)
            if cone := rng.random() < 0.3:  # a distance that cannot vanish
                F, c = np.r_[F, np.zeros((1, n))], np.r_[c, 1.0]
        pieces.append(Piece(a, b, F, c, cone))
    return pieces


def with_one_fixed(rng, lower, upper, values):
    """Return the bounds, now and then with one variable fixed at its entry of `values`."""
    own = rng.spawn(1)[0]  # leaves the rest of the problem as it would be without
    fixed = (np.arange(lower.size) == own.integers(lower.size)) & (own.random() < FIXED_SHARE)
    fixed &= lower.size > 1
    return np.where(fixed, values, lower), np.where(fixed, values, upper)


def with_typed_constraints(rng, pieces, n, curved=0.0):
    """Constraints that a typed point satisfies, often with equality; a few are then broken."""
    inside = entries(rng, n)
    room = partial(rng.choice, [0, 0, 1, 1, 2, 0.5] + [-1] * int(rng.random() < 0.15))
    rows = rows_of(rng, rng.integers(1, n + 3) * (rng.random() < 0.6), n)
    equalities = int(min(rng.integers(n + 1) * (rng.random() < 0.5), len(rows)))
    right = rows @ inside + room(len(rows)) * (np.arange(len(rows)) >= equalities)
    limits = [
        attrs.evolve(each, b=each.b - each.value(inside) - (room() or 0.25))
        for each in typed_pieces(rng, rng.integers(1, 4) * (rng.random() < curved), n, 0.8)
    ]
    bounded = rng.random((2, 1)) < 0.4
    lower = np.where(bounded[0], min(np.floor(inside.min()), 0), -np.inf) + np.zeros(n)
    upper = np.where(bounded[1], max(np.ceil(inside.max()), 1), np.inf) + np.zeros(n)
    lower, upper = with_one_fixed(rng, lower, upper, inside)
    return Convex(pieces, limits, rows, right, equalities, lower, upper)


def typed_variant(rng):
    analytic, composite, curved, keep_feasible = rng.random(4) < [0.5, 0.25, 0.2, 0.1]
    return Variant(analytic=analytic, composite=composite, curved=curved and not keep_feasible,
                   keep_feasible=keep_feasible)  # fmt: skip


def linear(rng):
    n = int(rng.integers(1, 7))
    pieces = typed_pieces(rng, rng.integers(1, 3 * n + 3), n, 0)
    if rng.random() < 0.6:
        pieces += [attrs.evolve(each, a=-each.a, b=-each.b) for each in pieces]
    return with_typed_constraints(rng, pieces, n), plain_start(rng, n), typed_variant(rng)


def curved(rng):
    n = int(rng.integers(1, 7))
    pieces = typed_pieces(rng, rng.integers(1, 2 * n + 2), n, rng.choice([0.4, 1]))
    return with_typed_constraints(rng, pieces, n, 0.5), plain_start(rng, n), typed_variant(rng)


def magnitude(response, wanted):
    """|response @ x - wanted|, for complex data."""
    F, c = np.array([response.real, response.imag]), -np.array([wanted.real, wanted.imag])
    return Piece(np.zeros(response.size), 0.0, F, c, True)


def complex_filter(rng):
    n, points = int(rng.integers(2, 8)), int(rng.choice([9, 11, 17]))
    omega = np.linspace(0, np.pi, points)
    wanted = np.exp(-1j * omega * rng.choice([0, 0.5, 1, 1.5, 2])) * (
        omega <= rng.choice([1, 2, 4])
    )
    pieces = list(map(magnitude, np.exp(-1j * np.outer(omega, np.arange(n))), wanted))
    return with_typed_constraints(rng, pieces, n), plain_start(rng, n), typed_variant(rng)


def generic(rng):
    """Normal deviates, in units from 1e-8 to 1e8, with offsets and distant starts."""
    n = int(rng.integers(1, 9) if rng.random() < 0.9 else rng.integers(9, 25))
    centre, bent = rng.normal(size=n) * rng.choice([0, 1, 1, 3]), rng.choice([0, 0.3, 1])

    def piece(level, bent):
        height = int(rng.integers(1, n + 2)) if rng.random() < bent else 0
        F = rng.normal(size=(height, n)) * 10 ** rng.uniform(-1, 0.5, (height, 1))
        a, c = (
            rng.normal(size=n) * (rng.random(n) < rng.choice([0.5, 1, 1])),
            rng.normal(size=height),
        )
        a[0] = a[0] if a.any() else 1.0
        if cone := height > 0 and rng.random() < 0.4:
            F, c = np.r_[F, np.zeros((1, n))], np.r_[c, 0.1]
        made = Piece(a, 0.0, F, c, cone)
        return attrs.evolve(made, b=level - made.value(centre))

    pieces = [piece(rng.normal(), bent) for _ in range(rng.integers(1, 4 * n + 3))]
    tight = rng.choice([-1.0, -1.0, 1.0])
    limits = [
        piece(rng.normal() + tight, 0.7) for _ in range(rng.integers(0, n + 3) * rng.integers(2))
    ]
    rows = rng.normal(size=(rng.integers(0, 2 * n + 1) * rng.integers(2), n))
    right = rows @ centre + rng.normal(size=len(rows)) - tight
    equalities = int(min(rng.integers(0, n) * (rng.random() < 0.3), len(rows)))
    if equalities and len(pieces) % 2:  # a redundant one
        rows = np.r_[[rows[:equalities].sum(axis=0)], rows]
        right, equalities = np.r_[right[:equalities].sum(), right], equalities + 1
    bounded = rng.random((2, n)) < rng.choice([0, 0.5, 1])
    lower = np.where(bounded[0], centre - rng.exponential(2, n), -np.inf)
    upper = np.where(bounded[1], centre + rng.exponential(2, n), np.inf)
    start = rng.normal(size=n) * rng.choice([0, 1, 1, 1, 30]) * (rng.random(n) < 0.9)
    variant = attrs.evolve(
        typed_variant(rng),
        unit=10 ** (rng.uniform(-4, 4, n) if rng.random() < 0.6 else rng.uniform(-4, 4)),
        gain=10 ** rng.uniform(-8, 8),
        offset=10 ** rng.uniform(0, 6) * rng.choice([0, 0, 1, -1]),
        spread=6.0,
    )
    return Convex(pieces, limits, rows, right, equalities, lower, upper), start, variant


def function_of(pieces, variant, gains, offset=0.0):
    """Return the pieces as a MaxFunction of u = x * unit."""
    unit = variant.unit
    if variant.composite:

        def outer(piece, gain):
            inner = attrs.evolve(
                piece, a=np.eye(len(piece.F) + 1)[0], F=np.eye(len(piece.F) + 1)[1:]
            )
            return lambda z: gain * (inner.value(z) + offset), lambda z: gain * inner.gradient(z)

        g, slopes = zip(*map(outer, pieces, gains), strict=True)
        matrices = [np.vstack([piece.a, piece.F]) / unit for piece in pieces]
        return do.composite_max(g, matrices, slopes if variant.analytic else None)

    def values(u):
        return gains * (np.array([piece.value(u / unit) for piece in pieces]) + offset)

    def jacobian(u):
        return gains[:, None] * np.array([piece.gradient(u / unit) for piece in pieces]) / unit

    return do.finite_max(values, jacobian if variant.analytic else None)


def stated(problem, variant):
    """Return the objective, and the bounds and constraints as keywords."""
    unit, rng = variant.unit, np.random.default_rng(0)
    constraints = []
    if problem.limits:
        gains = 10 ** (variant.spread * rng.uniform(-1, 1, len(problem.limits)))
        constraints.append(function_of(problem.limits, variant, gains))
    if len(problem.rows):
        gains = 10 ** (variant.spread * rng.uniform(-1, 1, len(problem.rows)))
        matrix, high = gains[:, None] * problem.rows / unit, gains * problem.right
        low = np.where(np.arange(len(high)) < problem.equalities, high, -np.inf)
        jacobian = (lambda _: matrix) if variant.analytic else "2-point"
        constraints.append(
            NonlinearConstraint(matrix.__matmul__, low, high, jac=jacobian)
            if variant.curved
            else LinearConstraint(matrix, low, high)
        )
    gains = np.full(len(problem.pieces), variant.gain)
    bounds = Bounds(problem.lower * unit, problem.upper * unit)
    objective = function_of(problem.pieces, variant, gains, variant.offset) if gains.size else None
    return objective, {"bounds": bounds, "constraints": constraints}


def solved(problem, start, variant):
    objective, limits = stated(problem, variant)
    return do.minimize(
        objective, start * variant.unit, keep_feasible=variant.keep_feasible, **limits
    )


def finite_case(draw, rng):
    problem, start, variant = draw(rng)
    result = solved(problem, start, variant)
    return result, judged(problem, result.status, result.x / variant.unit, variant.offset)


def semi_infinite_case(rng):
    """An approximation or a filter. On a grid with the result's own peaks it is a conic problem."""
    n, kind = int(rng.integers(1, 7)), rng.integers(4)
    k, delay = np.arange(n), rng.choice([0, 0.5, 1, 2])
    edge = rng.choice([0.25, 0.4, 0.5]) * np.pi
    target = [np.exp, np.abs, np.cos, lambda t: t**n, lambda t: 1 / (1 + t * t)][rng.integers(5)]
    bands = [(0, edge), (edge + 0.2 * np.pi, np.pi)] if kind > 1 else [(rng.choice([-1, 0]), 1)]

    def basis(t):
        if kind < 2:
            return t[:, None] ** k if kind else np.cos(np.pi * np.outer(t, k))
        return np.cos(np.outer(t, k)) if kind == 2 else np.exp(-1j * np.outer(t, k))

    def wanted(t):
        return target(t) if kind < 2 else (t < edge + 0.1) * np.exp(-1j * delay * t * (kind - 2))

    def error(x, t):
        return np.abs(basis(t) @ x - wanted(t)) if kind == 3 else (basis(t) @ x - wanted(t)).real

    def jacobian(x, t):
        return (
            np.exp(-1j * np.angle(basis(t) @ x - wanted(t)) * (kind == 3))[:, None] * basis(t)
        ).real

    problem, start, variant = (
        with_typed_constraints(rng, [], n),
        plain_start(rng, n),
        typed_variant(rng),
    )
    where = do.Interval(*bands[0])
    where = where | do.Interval(*bands[1]) if kind > 1 else where
    function = do.semi_infinite_max(
        error, where, jacobian if variant.analytic else None, absolute=kind < 3
    )
    result = do.minimize(function, start, **stated(problem, variant)[1])

    dense = np.concatenate([np.linspace(*band, 2001) for band in bands])
    errors = np.abs(error(result.x, dense))
    if result.success and errors.max() > result.fun * (1 + 1e-6) + 1e-12:
        return result, "false"
    peaks = [each.point for each in result.active if not each.constraint]
    grid = np.r_[dense[::100], peaks, dense[errors.argmax()]]
    for _ in range(12):
        problem = attrs.evolve(
            problem, pieces=list(map(magnitude, basis(grid) + 0j, wanted(grid) + 0j))
        )
        if (outcome := judged(problem, result.status, result.x)) != "false":
            break
        errors = np.pad(np.abs(error(clarabel_solve(problem)[1], dense)), 1)
        grid = np.r_[grid, dense[(errors[1:-1] >= errors[2:]) & (errors[1:-1] > errors[:-2])]]
    return result, outcome


def nonconvex_case(rng):
    """Symmetric polynomials on a sphere or in a box. SLSQP must find nothing lower nearby."""
    n, count = int(rng.integers(2, 5)), int(rng.integers(1, 4))
    weights, centre = entries(rng, count, 6), np.full(n, rng.integers(2) * 1.0)
    weights[np.abs(weights).max(axis=1) < 1e-9, 1] = 1.0

    def terms(x):
        z = x - centre
        return np.array([z.sum(), z @ z, z.prod(), z @ np.roll(z, 1), (z**4).sum() / 4, z[0] ** 2])

    def slopes(x):
        z, unit = x - centre, np.eye(n)
        others = np.where(unit, 1.0, z).prod(axis=1)
        return np.array(
            [np.ones(n), 2 * z, others, np.roll(z, 1) + np.roll(z, -1), z**3, 2 * z * unit[0]]
        )

    analytic, kind = rng.random() < 0.5, rng.integers(5)
    lower = np.full(n, rng.choice([-2.0, 0.0]))
    bounds = Bounds(*with_one_fixed(rng, lower, np.full(n, 2.0), 0.0))
    low, high = [(1, 1), (-np.inf, 2), (1, 3), (1, 1), (-np.inf, np.inf)][kind]
    limit = LinearConstraint(np.ones(n), low, high) if kind == 3 else NonlinearConstraint(
        lambda x: x @ x, low, high, jac=(lambda x: 2 * x) if analytic else "2-point")  # fmt: skip
    function = do.finite_max(
        lambda x: weights @ terms(x), (lambda x: weights @ slopes(x)) if analytic else None
    )
    result = do.minimize(function, plain_start(rng, n), bounds=bounds, constraints=limit)
    if not result.success:
        return result, "false" if result.status in (
            do.Status.INFEASIBLE,
            do.Status.UNBOUNDED,
        ) else "stall"

    def size(x):
        return x.sum() if kind == 3 else x @ x

    def rises_on_the_way(rival):
        between = (result.x + share * (rival - result.x) for share in 0.5 ** np.arange(1, 8))
        radial = np.sqrt if kind != 3 else float
        return any(
            function(x * radial(np.clip(size(x), low, high) / (size(x) or 1)) if size(x) else x)
            > result.fun + 1e-9
            for x in between
        )

    if not low - 1e-8 <= size(result.x) <= high + 1e-8:
        return result, "false"
    box = [
        *zip(
            np.maximum(bounds.lb, result.x - 0.05),
            np.minimum(bounds.ub, result.x + 0.05),
            strict=True,
        )
    ]
    constraints = [
        NonlinearConstraint(
            lambda v: v[-1] - weights @ terms(v[:-1]),
            0,
            np.inf,
            jac=lambda v: np.c_[-weights @ slopes(v[:-1]), np.ones(count)],
        )
    ]
    constraints += [NonlinearConstraint(lambda v: size(v[:-1]), low, high)] * int(kind < 4)
    for _ in range(2):
        nudged = np.r_[result.x + 0.01 * rng.uniform(-1, 1, n), result.fun]
        rival = scipy.optimize.minimize(
            lambda v: v[-1], nudged, jac=lambda v: np.eye(n + 1)[-1], method="SLSQP",
            bounds=[*box, (None, None)], constraints=constraints,
            options={"ftol": 1e-12, "maxiter": 30},
        ).x[:-1]  # fmt: skip
        lower = function(rival) < result.fun - 1e-6 * (1 + abs(result.fun))
        if lower and low - 1e-10 <= size(rival) <= high + 1e-10 and not rises_on_the_way(rival):
            return result, "false"
    return result, "right"


CONVEX = {"linear": linear, "curved": curved, "complex": complex_filter, "generic": generic}
CASES = {name: partial(finite_case, draw) for name, draw in CONVEX.items()} | {
    "semi-infinite": semi_infinite_case,
    "nonconvex": nonconvex_case,
}
KINDS = [*["linear", "curved"] * 3, "complex", "generic", "semi-infinite", "nonconvex"]


def case(seed):
    """Return the kind of problem `seed`, designopt's result, and "right", "stall" or "false"."""
    kind = KINDS[seed % len(KINDS)]
    return kind, *CASES[kind](np.random.default_rng(seed))


if __name__ == "__main__":
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        kind, result, outcome = case(seed)
        counts[kind, result.status.name, outcome] += 1
        if outcome != "right":
            print(
                f"{seed} {kind} {outcome}, {result.nit} iterations: {result.message:.150}",
                flush=True,
            )
    for key, count in sorted(counts.items()):
        print(f"{count:6}", *key)
    sys.exit(any(outcome == "false" for *_, outcome in counts))
