"""`CompositeMetric` removes the conditioning of the A_j, and copes with pieces that have none."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import designopt as do
from designopt.theory import observed_rate, rate_bound

COMPOSITE = do.VariableMetric(metric=do.CompositeMetric())
N = 6


def basis(condition, nullity=0, seed=0):
    """Return T of shape (N, N + nullity) with that condition number, and its null space as rows."""
    rng = np.random.default_rng(seed)
    left, right = (np.linalg.qr(rng.normal(size=(k, k)))[0] for k in (N, N + nullity))
    return left * np.geomspace(1, 1 / condition, N) @ right[:N], right[N:]


def squares(z):
    return (z**2).sum(axis=1)


def blocks(g, gradient, p, height, *, absolute=False):
    """Return a family of composite problems, one for each basis T and unit of value."""

    def make(basis, unit=1.0):
        rng = np.random.default_rng(p)
        return do.composite_max(
            lambda z: unit * g(z),
            rng.normal(size=(p, height, N)) @ basis,
            gradient and (lambda z: unit * gradient(z)),
            offsets=2 * rng.normal(size=(p, height)),
            absolute=absolute,
        )

    return make


def complex_filter(basis, unit=1.0):
    def error(z, omega):
        return z - (np.exp(-2.3j * omega) / (1 + omega**2))[:, None]

    return do.semi_infinite_max(
        lambda z, omega: unit * np.abs(error(z, omega)[:, 0]) ** 2,
        do.Interval(0, 3),
        lambda z, omega: 2 * unit * error(z, omega),
        matrix=lambda omega: (np.exp(-1j * np.outer(omega, np.arange(N))) @ basis)[:, None],
    )


def chebyshev(basis, unit=1.0):
    """The best approximation of t^N by lower powers, whose error is 2^(1 - N)."""
    return do.semi_infinite_max(
        lambda z, t: unit * (z[:, 0] - t**N),
        do.Interval(-1, 1),
        lambda z, t: np.full(z.shape, unit),
        matrix=lambda t: (np.vander(t, N) @ basis)[:, None],
        absolute=True,
    )


FAMILIES = {
    "distances": blocks(squares, lambda z: 2 * z, 5, 4),
    "many thin": blocks(squares, lambda z: 2 * z, 60, 2),
    "uneven bends": blocks(
        lambda z: np.cosh(z / 2).sum(axis=1), lambda z: np.sinh(z / 2) / 2, 5, 4
    ),
    "linear": blocks(lambda z: z[:, 0], np.ones_like, 80, 1, absolute=True),
    "complex filter": complex_filter,
    "chebyshev": chebyshev,
}
each_family = pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)


def solved(objective, size=N, **options):
    result = do.minimize(objective, np.cos(np.arange(size)), algorithm=COMPOSITE, **options)
    assert result.success, result.message
    return result


def epigraph_minimum(objective, size=N, constraints=(), bounds=None):
    """Solve a finite problem with SLSQP."""

    def values(function, x):
        return function.pieces(x, do.Context.unbounded(size)).values

    def slack(v):
        return np.concatenate(
            [v[-1] - values(objective, v[:-1])] + [-values(c, v[:-1]) for c in constraints]
        )

    found = scipy.optimize.minimize(
        lambda v: v[-1], np.append(np.zeros(size), 100), method="SLSQP", jac="3-point", tol=1e-11,
        constraints={"type": "ineq", "fun": slack}, bounds=bounds and [*bounds, (None, None)],
        options={"maxiter": 500},
    )  # fmt: skip
    assert slack(found.x).min() > -1e-7
    return found.fun


@each_family
def test_iterations_do_not_grow_with_the_condition_number(family):
    results = [solved(family(basis(condition)[0])) for condition in (1, 1e2, 1e4, 1e6)]
    counts = [each.nit for each in results]
    assert max(counts) <= 2 * min(counts), counts
    plain = family(np.eye(N))
    if family is chebyshev:
        optimum = 2.0 ** (1 - N)
    else:
        optimum = (
            do.minimize(plain, np.zeros(N)).fun
            if family is complex_filter
            else epigraph_minimum(plain)
        )
    assert [each.fun for each in results] == pytest.approx([optimum] * 4, rel=1e-6)


def test_the_plain_method_slows_as_theorem_5_1_allows():
    algorithm, counts = do.Pshenichnyi(gamma=2.0, step_rule=do.ExactLineSearch()), []
    for condition in (2, 4, 8):
        matrix = np.diag([1, 1, 1 / condition])
        objective = do.composite_max(
            squares, [matrix] * 2, lambda z: 2 * z, offsets=[[1, 0, 0], [-1, 0, 0]]
        )
        start = [0, 1, condition**2]  # the worst start for steepest descent
        result = do.minimize(objective, start, algorithm=algorithm)
        bound = rate_bound(algorithm, objective, result).ratio
        assert bound == pytest.approx(1 - condition**-2)
        kantorovich = ((condition**2 - 1) / (condition**2 + 1)) ** 2
        assert observed_rate(result, optimum=1).ratio == pytest.approx(kantorovich, abs=0.01)
        assert kantorovich < bound
        counts.append(result.nit)
        assert do.minimize(objective, start, algorithm=COMPOSITE).nit <= 4
    assert counts[2] > 3 * counts[1] > 9 * counts[0]


def test_the_metric_becomes_the_weighted_sum():
    """For g_j = c_j |z|^2 / 2 that sum is the Lagrangian's Hessian."""
    rng = np.random.default_rng(3)
    matrices, bends, seen = rng.normal(size=(3, N, N)), np.array([1.0, 5.0, 0.2]), []

    class Watched(do.CompositeMetric):
        def update(self, factor, secant):
            seen.append((super().update(factor, secant), secant))
            return seen[-1][0]

    objective = do.composite_max(
        lambda z: bends * squares(z) / 2, matrices, lambda z: bends[:, None] * z,
        offsets=rng.normal(size=(3, N)) / np.sqrt(bends)[:, None],
    )  # fmt: skip
    do.minimize(objective, np.ones(N), algorithm=do.VariableMetric(metric=Watched()))
    factor, secant = seen[-1]
    weights = secant.direction.multipliers * bends[secant.rows]
    expected = np.einsum("j,jki,jkl->il", weights, matrices[secant.rows], matrices[secant.rows])
    assert secant.rows.size > 1
    np.testing.assert_allclose(factor.T @ expected @ factor, np.eye(N), atol=1e-5)


@each_family
@pytest.mark.parametrize("condition", [1, 1e4])
def test_a_common_null_space_is_never_entered(family, condition):
    matrix, null = basis(condition, nullity=2)
    result = solved(family(matrix), N + 2)
    moves = np.array([each.x for each in result.history]) - result.history[0].x
    assert np.abs(moves @ null.T).max() <= 1e-14 * condition * 100 * np.abs(moves).max()


def test_nor_do_differences_or_constraints_that_share_it_enter_it():
    matrix, null = basis(10, nullity=2)
    ball = do.composite_max(lambda z: squares(z) - 0.01, [matrix[:3]])
    plane = scipy.optimize.LinearConstraint(matrix[4], 1, 1)
    result = solved(blocks(squares, None, 5, 4)(matrix), N + 2, constraints=[ball, plane])
    assert np.abs(null @ (result.x - result.history[0].x)).max() < 1e-10


@each_family
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_units_change_no_iterate(family, unit):
    matrix, _ = basis(10, nullity=1)
    units = np.geomspace(1e-4, 1e4, N + 1)
    plain = solved(family(matrix), N + 1)
    scaled = do.minimize(
        family(matrix / units, unit), plain.history[0].x * units, algorithm=COMPOSITE
    )
    assert scaled.success
    assert abs(scaled.nit - plain.nit) <= 1
    for one, other in zip(plain.history, scaled.history, strict=False):
        assert other.fun / unit == pytest.approx(one.fun, rel=1e-4)


@pytest.mark.parametrize("keep_feasible", [False, True])
def test_composite_constraints_from_an_infeasible_start(keep_feasible):
    def problem(matrix):
        ball = do.composite_max(
            lambda z: squares(z) - 1, [matrix[:3], matrix[3:]], lambda z: 2 * z,
            offsets=[[3, 0, 0], [0, -3, 0]],
        )  # fmt: skip
        return FAMILIES["distances"](matrix), [ball]

    objective, constraints = problem(np.eye(N))
    optimum, counts = epigraph_minimum(objective, N, constraints), []
    for condition in (1, 1e3, 1e6):
        objective, constraints = problem(basis(condition)[0])
        result = solved(objective, constraints=constraints, keep_feasible=keep_feasible)
        assert result.history[0].violation > 0
        assert result.fun == pytest.approx(optimum, rel=1e-6)
        counts.append(result.nit)
    assert max(counts) <= 2 * min(counts), counts


def test_conflicting_composite_constraints_are_named():
    matrix = basis(1e4)[0]
    balls = [
        do.composite_max(lambda z: squares(z) - 1, [matrix], lambda z: 2 * z,
                         offsets=[side * np.eye(N)[0]], name=name)
        for side, name in ((3, "left"), (-3, "right"))
    ]  # fmt: skip
    result = do.minimize(
        FAMILIES["distances"](matrix), np.ones(N), constraints=balls, algorithm=COMPOSITE
    )
    assert (result.status, set(result.conflicts)) == (do.Status.INFEASIBLE, {"left", "right"})
    assert result.violation == pytest.approx(8, rel=1e-6)


def test_a_constraint_may_need_the_null_space():
    objective = do.composite_max(squares, [[[1, 0, 0]]], lambda z: 2 * z, offsets=[[-2]])
    result = solved(objective, 3, constraints=[scipy.optimize.LinearConstraint([1, -1, 0], ub=0.5)])
    assert result.x[0] == pytest.approx(2, abs=1e-6)
    assert result.x[2] == pytest.approx(np.cos(2), abs=1e-12)


@pytest.mark.parametrize("condition", [1, 1e3, 1e6])
@pytest.mark.parametrize("where", ["objective", "constraint", "bounds"])
def test_pieces_without_a_matrix(where, condition):
    objective = FAMILIES["distances"](basis(condition, nullity=1)[0])
    ball, options = do.finite_max(lambda x: x @ x - 2, lambda x: 2 * x), {}
    if where == "objective":
        objective = do.maximum(objective, ball)
    else:
        options = {"constraints": [ball]} if where == "constraint" else {"bounds": [(-1, 1)] * 7}
    result = solved(objective, N + 1, max_iterations=100, **options)
    assert result.fun == pytest.approx(epigraph_minimum(objective, N + 1, **options), rel=1e-6)


def test_without_any_matrix_it_is_bfgs():
    def pieces(x):
        return [x[0] ** 2 + x[1] ** 4, (2 - x) @ (2 - x), 2 * np.exp(x[1] - x[0])]

    ours, default = (do.minimize(pieces, [2, 2], algorithm=each) for each in (COMPOSITE, None))
    assert [each.fun for each in ours.history] == [each.fun for each in default.history]


def test_one_piece_among_many_may_be_alone_in_seeing_a_variable():
    """Sparse matrices of two heights. The lone piece starts far below the worst case."""
    first = scipy.sparse.csr_array([[1.0, 0]])
    matrices, offsets = [first] * 300, [[each] for each in np.linspace(-50, -48, 300)]
    matrices[151], offsets[151] = scipy.sparse.csr_array([[1.0, 1], [0, 0]]), [0, 0]
    objective = do.composite_max(
        lambda z: [each @ each for each in z], matrices, lambda z: [2 * each for each in z],
        offsets=offsets,
    )  # fmt: skip
    result = solved(objective, 2, max_iterations=15)
    assert result.fun == pytest.approx(1, rel=1e-7)


@pytest.mark.parametrize("solver", [do.ActiveSet(), do.SimplexDual()], ids=repr)
@pytest.mark.parametrize(
    "rule",
    [do.Armijo(), do.ExactLineSearch(), do.Nonmonotone(), do.FixedStep(length=0.7)],
    ids=repr,
)
def test_it_works_with_the_other_parts(rule, solver):
    algorithm = do.VariableMetric(
        metric=do.CompositeMetric(), step_rule=rule, direction_solver=solver
    )
    result = do.minimize(chebyshev(basis(1e4)[0]), np.zeros(N), algorithm=algorithm)
    assert result.success
    assert result.fun == pytest.approx(2.0 ** (1 - N), rel=1e-6)


def test_a_run_continues_with_its_metric():
    objective = FAMILIES["uneven bends"](basis(1e6)[0])
    whole = solved(objective)
    part = do.minimize(objective, whole.history[0].x, algorithm=COMPOSITE, max_iterations=3)
    rest = do.minimize(objective, pickle.loads(pickle.dumps(part)), algorithm=COMPOSITE)
    assert rest.nit <= whole.nit + 1
    assert rest.fun == pytest.approx(whole.fun, rel=1e-8)
