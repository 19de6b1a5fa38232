"""`verify` on points whose standing is known in closed form."""

import math

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der

import designopt as do

CIRCLE = {"constraints": NonlinearConstraint(lambda x: x @ x, 1, 1)}
ORTHANT = {"bounds": Bounds(0, 2)}
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
GRID = np.linspace(0, 1, 41)
BEST_LINE = do.semi_infinite_max(
    lambda x, t: x[0] + x[1] * t - t * t, do.Interval(0, 1), absolute=True
)


def quadratic(curvatures, centre):
    hessian = TURN * curvatures @ TURN.T
    return do.finite_max(
        lambda x: 1 + (x - centre) @ hessian @ (x - centre) / 2, lambda x: hessian @ (x - centre)
    )


def top_eigenvalue(shift):
    """1 + |x - shift|, as the largest eigenvalue of a matrix, with one eigenvector's gradient."""
    basis = np.array([[[1.0, 0], [0, -1]], [[0, 1], [1, 0]]])

    def top(x):
        values, vectors = np.linalg.eigh(np.tensordot(x - shift, basis, 1))
        return values[1] + 1, basis @ vectors[:, 1] @ vectors[:, 1]

    return do.finite_max(lambda x: top(x)[0], lambda x: top(x)[1])


SOLUTIONS = {
    "smooth": (lambda x: (x - 1) @ (x - 1) + 3, [1 + 1e-6, 1], {}),
    "at the origin": (lambda x: 1 + x @ x, [1e-7, -1e-9], {}),
    "zero optimum": (rosen, [1, 1], {}),
    "zero optimum, to round-off": (do.finite_max(rosen, rosen_der), [1 + 2e-15, 1], {}),
    "quartic": (lambda x: 1 + (x**4).sum(), [0, 0], {}),
    "a vertex": (lambda x: [x[0], x[1], 3 - x.sum()], [1, 1], {}),
    "a face of solutions": (lambda x: [x.sum(), 2 - x.sum()], [0.3, 0.7], {}),
    "on a circle": (np.sum, [-(0.5**0.5)] * 2, CIRCLE),
    "a saddle that the bounds close": (lambda x: 1 + x[0] * x[1], [0, 0], ORTHANT),
    "semi-infinite": (BEST_LINE, [-0.125, 1], {}),
    "a repeated eigenvalue": (top_eigenvalue(np.array([1, 2])), [1, 2], {}),
    "no gradient at the optimum": (
        do.finite_max(lambda x: 1 + np.linalg.norm(x), lambda x: x / np.linalg.norm(x)), [0, 0], {},
    ),
    "a round-off slope": (lambda x: [x[0] + np.cos(np.pi / 2) * x[1], -x[0]], [0, 0], {}),
    "round-off beyond a bound": (lambda x: 1 + x[0] + (x[1] - 1) ** 2, [-1e-17, 1], ORTHANT),
    "round-off beyond a row": (
        lambda x: 1 + x[0] + (x[1] - 1) ** 2, [-1e-17, 1],
        {"constraints": do.finite_max(lambda x: -x[0])},
    ),
    "round-off in a constant": (
        lambda x: 1 + (x[1] - 1) ** 2, [0, 1],
        {"constraints": do.finite_max(lambda x: x[0] ** 2 + (0.1 + 0.2 - 0.3))},
    ),
    "an equality twice": (
        lambda x: x @ x, [0.5, 0.5],
        {"constraints": NonlinearConstraint(lambda x: [x.sum(), np.exp(x.sum() - 1)], 1, 1)},
    ),
    "farads and ohms": (
        lambda x: 1 + (x[0] * 1e12 - 2) ** 2 + (x[1] / 1e6 - 3) ** 2, [2e-12, 3e6], {},
    ),
    "a narrow domain": (lambda x: 1 + (math.log(x[0] - 0.95) + 3) ** 2, [0.95 + np.exp(-3), 7], {}),
}  # fmt: skip

REFUTED = {
    "a slope": (lambda x: (x - 1) @ (x - 1) + 3, [1.01, 1], {}),
    "beside an offset": (lambda x: 1e8 + (x[0] - 1) ** 2, [1.1], {}),
    "a narrow valley": (quadratic(np.geomspace(1e-6, 1e2, 6), 1 + TURN[:, 0]), np.ones(6), {}),
    "a maximum": (np.cos, [0], {}),
    "a saddle off the axes": (quadratic([-1e-2, 1, 2, 3, 4, 5], 1), np.ones(6), {}),
    "a saddle with no symmetry": (
        lambda x: 1 + (x[0] + 2 * x[1] - 1) ** 2 - 0.1 * (2 * x[0] - x[1]) ** 2, [0.2, 0.4], {},
    ),
    "an inflection": (lambda x: 1 + (x[0] - 1) ** 3, [1 + 1e-4], {}),
    "a maximum of the fourth order": (lambda x: 1 - (x[0] - 1) ** 4, [1], {}),
    "a product of zeros": (lambda x: -x.prod(), np.zeros(5), ORTHANT),
    "a round-off multiplier": (
        lambda x: np.cos(np.pi / 2) * x.sum() + x @ x - 3 * x[0] * x[1], [0, 0], ORTHANT,
    ),
    "the top of a circle": (np.sum, [0.5**0.5] * 2, CIRCLE),
    "a plateau": (lambda x: 1 + (x[0] - 1) ** 2 - np.exp(-((x[1] - 2) ** 2)), [1, 9], {}),
    "a faint slope": (lambda x: [1 + x[0] - 1e-10 * x[1], 1 - x[0] - 1e-10 * x[1]], [0, 1], {}),
    "pieces that nearly tie": (lambda x: [x[0], x[1], 3 - x.sum()], [1 + 1e-5, 1], {}),
    "tied at zero": (lambda x: [0.3 - x[0], 0.1 + 0.2 - 2 * x[0]], [0], ORTHANT),
    "an entry that stands for zero": (lambda x: (x - 1) @ (x - 1), [1e-17, 1], {}),
    "along a kink": (lambda x: 1 + 5 * abs(x[0] - x[1]) + (x.sum() - 3) ** 2 / 10, [1, 1], {}),
    "a grid's optimum": (BEST_LINE, [-1 / 9, 1], {}),
    "least squares in farads": (lambda x: (x[0] * x[1] - 2e-9) ** 2, [1e-12, 1e3], {}),
    "femtoseconds": (lambda x: (x[0] - 2e-15) ** 2, [1e-15], {}),
    "a small quantity on an offset": (lambda x: rosen(x - 1e6), [1e6 - 1.2, 1e6 + 1], {}),
    "a constraint's round-off entry": (
        lambda x: x[1], [0, 0],
        {"bounds": Bounds([0, -1], 1), "constraints": LinearConstraint([1, -1e-15], ub=0)},
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", SOLUTIONS)
def test_a_solution_passes(name):
    objective, x, limits = SOLUTIONS[name]
    check = do.verify(objective, x, **limits)
    assert check.success, check.message
    assert check.better is None
    assert check.violation < 1e-15


@pytest.mark.parametrize("name", REFUTED)
def test_any_other_point_is_refuted_by_a_better_one(name):
    objective, x, limits = REFUTED[name]
    check = do.verify(objective, x, **limits)
    assert not check.success
    assert check.fun == pytest.approx(np.max(objective(np.array(x, float))), rel=1e-12)
    assert np.max(objective(check.better)) < check.fun
    assert do.verify(objective, check.better, **limits).violation < 1e-10


@pytest.mark.parametrize(
    ("x", "limits", "violation"),
    [
        ([0.5, 0], {"constraints": LinearConstraint([1, np.cos(np.pi / 2)], 1, 1)}, 0.5),
        ([1.001, 0], CIRCLE, 2.001e-3),
        ([-1e-3, 1], ORTHANT, 1e-3),
        ([1e-12, 1e6], {"constraints": do.finite_max(lambda x: 2e-12 - x[0])}, 1e-12),
    ],
)
def test_an_infeasible_point_is_refuted_by_a_feasible_one(x, limits, violation):
    check = do.verify(lambda x: 0 * x[0], x, **limits)
    assert not check.success
    assert check.violation == pytest.approx(violation, rel=1e-9)
    assert do.verify(lambda x: 0 * x[0], check.better, **limits).success


def test_a_small_conflict_between_large_numbers_is_no_round_off():
    limits = do.finite_max(lambda x: [2.4e9 + 1 - x[0], x[0] - 2.4e9])
    check = do.verify(np.sum, [2.4e9 + 0.5], constraints=limits)
    assert (check.success, check.violation, check.better) == (False, 0.5, None)


def test_a_slope_in_an_ill_conditioned_basis_is_seen():
    """The fit of degree 9 is optimal but for the weakest combination of the monomials."""
    basis = np.vander(GRID, 13)
    weakest = np.linalg.svd(basis)[2][-1]
    target = 1e-3 * basis @ weakest / np.abs(basis @ weakest).max()
    misfit = do.finite_max(
        lambda x: np.r_[1 + basis @ x - target, 1 - basis @ x + target],
        lambda x: np.r_[basis, -basis],
    )
    assert not do.verify(misfit, np.zeros(13)).success
    assert do.minimize(misfit, np.zeros(13)).fun == pytest.approx(1, abs=1e-6)


def test_a_point_too_far_out_to_judge_is_no_success():
    check = do.verify(lambda x: [1 + x[0] - x[1], 2 * (x[1] - x[0])], [1e16, 1e16])
    assert not check.success


@pytest.mark.parametrize(
    ("objective", "x", "words"),
    [
        (lambda x: np.nan, [1], "NaN"),
        (lambda x: 7, [1], "piecewise constant"),
        (do.finite_max(lambda x: 1 + (x - 1) @ (x - 1), lambda x: 2 * x), [0, 0], "derivative"),
        (lambda x: 1 + x @ x + 1e-3 * np.sin(1e12 * x.sum() + 1), [1e-3, 1e-3], "noise"),
    ],
)
def test_what_cannot_be_judged_says_why(objective, x, words):
    check = do.verify(objective, x)
    assert not check.success
    assert words in check.message
    assert words.split()[0] in str(check)


def test_tol_sets_what_counts_as_a_decrease():
    verdicts = [do.verify(lambda x: 1 + (x[0] - 1) ** 2, [1.003], tol=tol) for tol in (1e-6, 1e-4)]
    assert [each.success for each in verdicts] == [False, True]


def test_nothing_is_called_outside_the_bounds_or_kept_rows():
    def guarded(x):
        assert x.min() >= 0
        assert x[0] - x[1] < 1e-12
        return (x[0] - 0.9) ** 2 + (x[1] - 0.2) ** 2 + x[2]

    kept = LinearConstraint([1, -1, 0], ub=0, keep_feasible=True)
    points = [0.55, 0.55, 0], [0.9, 0.2, -1], [0, 0, 0]
    checks = [do.verify(guarded, x, bounds=Bounds(0, 9), constraints=kept) for x in points]
    assert [each.success for each in checks] == [True, False, False]


def test_an_error_next_to_the_point_passes_through():
    def fragile(x):
        if x[0] != 1:
            raise ZeroDivisionError
        return 0.0

    with pytest.raises(ZeroDivisionError):
        do.verify(fragile, [1])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [({"x": [np.nan]}, "x must be finite"), ({"x": [1], "tol": 0}, "tol"),
     ({"x": [1, 2, 3], "bounds": [(0, 1)] * 2}, "bounds")],
)  # fmt: skip
def test_bad_input_is_named(arguments, words):
    with pytest.raises(ValueError, match=words):
        do.verify(np.sum, **arguments)


@pytest.mark.parametrize("seed", [9, 14, 37, 41, 43, 46, 51, 80, 93])
def test_the_floor_of_a_narrow_curved_valley_is_no_minimum(seed):
    rng = np.random.default_rng(seed)
    penalty, bend, pull = 10 ** rng.uniform(6, 13), rng.uniform(0.5, 2), 10 ** rng.uniform(-3, 0)
    start = rng.uniform(0.3, 1.5)

    def valley(x):
        return 1 + penalty * (x[1] - bend * x[0] ** 2) ** 2 + pull * (x[0] - 2) ** 2

    assert not do.verify(valley, [start, bend * start**2]).success
    result = do.minimize(valley, [start, bend * start**2], max_iterations=150)
    assert not result.success or result.fun == pytest.approx(1, rel=1e-6)


def test_a_gradient_whose_square_overflows_does_not_pass():
    logarithm = do.finite_max(lambda x: np.log(x[0]), lambda x: [1 / x[0], 0])
    assert not do.verify(logarithm, [1e-200, 1], bounds=[(0, 2), (0, 2)]).success


def test_round_off_across_a_plateau_refutes_nothing():
    def plateau(x):
        return max(2 - 3e-13 * abs(x[0]), 2 + (x[0] + 0.5)) + x[1] ** 2

    assert do.verify(plateau, [-1, 0]).success


def test_a_faint_multiplier_does_not_hide_a_saddle():
    """The form is negative along (1, -1.5), which points into the disc."""
    form = np.array([[4.0, 3], [3, 2]])
    saddle = do.finite_max(lambda x: (x - 1) @ form @ (x - 1), lambda x: 2 * form @ (x - 1))
    turn = np.pi / 4 + 4.5e-8
    x = 2**0.5 * np.array([np.cos(turn), np.sin(turn)])
    assert not do.verify(saddle, x, constraints=NonlinearConstraint(lambda x: x @ x, 0, 2)).success


def test_a_valley_with_sides_of_unlike_steepness():
    def valley(x):
        sides = 1e12 * (x[1] - x[0] ** 2) ** 2 + 1e4 * (x[2] - x[0] ** 2 / 2 - x[1]) ** 2
        return 1 + sides + 0.01 * (x[0] - 2) ** 2

    assert not do.verify(valley, [1.1, 1.21, 1.815]).success


def test_a_size_that_vanishing_slopes_overstate_is_measured():
    def ripple(x):
        nano = 1e9 * x[0] - 2
        return 1 - np.sin(nano) ** 2 + nano**2 / 2 + (x[1] - 1) ** 2

    assert not do.verify(ripple, [2e-9, 1]).success


def test_tiny_entries_stand_for_zeros_in_a_constraint_with_no_other_terms():
    positive = do.finite_max(np.negative)
    assert do.verify(lambda x: x.sum() + 1, [-1e-11, -1e-12], constraints=positive).success


def asymptote(x):
    """It falls towards -1 as x[1] falls. At -1e16 it is rounded to -2 or 0."""
    return -x[0] + x[1] + np.sqrt((x[0] - 2) ** 2 + x[1] ** 2 + 1)


def asymptote_gradient(x):
    return [-1, 1] + (x - [2, 0]) / np.sqrt((x[0] - 2) ** 2 + x[1] ** 2 + 1)


def test_a_value_that_is_only_round_off_does_not_pass():
    function = do.finite_max(asymptote, asymptote_gradient)
    for far in -1e16 + 2 * np.arange(4):
        assert not do.verify(function, [1, far], bounds=[(None, 1)] * 2).success


@pytest.mark.parametrize("start", [[0, 1], [0, 0], [1, 1], [-1, -3]])
def test_an_asymptote_is_not_followed_into_round_off(start):
    function = do.finite_max(asymptote, asymptote_gradient)
    result = do.minimize(function, start, bounds=[(None, 1)] * 2)
    assert result.fun == pytest.approx(-1, abs=1e-6)


@pytest.mark.parametrize("signs", [[1, 1, 1], [1, -1, -1], [-1, -1, -1], [1, 1, -1]])
def test_a_product_falls_in_an_orthant_that_a_tied_piece_allows(signs):
    def pieces(x):
        z = (x - 1) * signs
        return [3 * z.prod(), -2 * z.sum() + z @ np.roll(z, 1) - 2 * z[0] ** 2]

    assert max(pieces(1 + 0.05 * np.array([1, 1, -1]) * signs)) < 0
    assert not do.verify(pieces, np.ones(3), bounds=[(0, 2)] * 3).success


@pytest.mark.parametrize("jacobian", [None, lambda x: 2 * np.array([1, -50, 1]) * x])
def test_a_variable_fixed_at_zero_hides_no_saddle(jacobian):
    function = do.finite_max(lambda x: np.array([1, -50, 1]) @ x**2, jacobian)
    problem = {
        "bounds": [(0, 0), (-1, 1), (None, None)],
        "constraints": LinearConstraint([-1, 1, -1], 0, 0),
    }
    assert not do.verify(function, np.zeros(3), **problem).success
    assert do.minimize(function, np.zeros(3), **problem).fun == pytest.approx(-49)


def test_a_saddle_just_inside_a_corner_with_faint_slopes_towards_it():
    def function(x):
        z = x - 1
        return -2 * z.sum() - z @ z + 2 * z @ np.roll(z, 1) - 1e-6 * z.sum()

    assert not do.verify(function, np.full(3, 2 - 2e-9), bounds=[(0, 2)] * 3).success


def test_a_ridge_through_a_corner_where_psi_is_nearly_zero():
    function = do.finite_max(
        lambda x: -1e-14 - 1e-9 * (x.sum() - 4) - (x[0] - x[1]) ** 2,
        lambda x: -1e-9 - 2 * (x - x[::-1]),
    )
    assert not do.verify(function, [2, 2], bounds=[(0, 2)] * 2).success
