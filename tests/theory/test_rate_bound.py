"""The bounds of Theorems 3.2, 4.1 and 5.1, against their formulas worked by hand."""

import numpy as np
import pytest

import designopt as do
from designopt.theory import rate_bound


def exact(gamma=4.0):
    return do.Pshenichnyi(gamma=gamma, step_rule=do.ExactLineSearch())


def quadratics(slopes, bends):
    slopes, bends = np.array(slopes, float), np.array(bends, float)
    return do.finite_max(lambda x: slopes @ x + bends @ x**2 / 2)


def distances(matrices, offsets, weights=1.0):
    return do.composite_max(lambda z: (weights * z**2).sum(axis=1), matrices, offsets=offsets)


def assert_fails(bound, hypothesis):
    assert bound.ratio is None
    assert any(each.startswith(hypothesis) for each in bound.failures), bound.failures
    assert hypothesis in str(bound)


# The multipliers are 3/4 and 1/4, so m = 3/4 * 1 + 1/4 * 5 = 2, and M = 10.
KINK, ORIGIN = quadratics([[1, 0], [-3, 0]], [[10, 1], [2, 5]]), [0, 0]


def test_constants_alone():
    bound = rate_bound(exact(), m=2, M=10)
    assert (bound.theorem, bound.ratio, bound.estimated) == ("3.2", pytest.approx(0.8), ())
    assert "local" not in str(bound)
    armijo = do.Pshenichnyi(gamma=[3, 6], step_rule=do.Armijo(alpha=0.5, beta=0.8))
    bound = rate_bound(armijo, m=2, M=10)
    assert (bound.theorem, bound.ratio) == ("4.1", pytest.approx(1 - 0.4 * 0.2 * 3 / 6))


def test_estimates_are_labelled_and_given_constants_are_kept():
    bound = rate_bound(exact(), KINK, ORIGIN)
    assert (bound.ratio, bound.estimated) == (pytest.approx(0.8), ("m", "M"))
    assert "local estimate" in str(bound)
    bound = rate_bound(exact(), KINK, ORIGIN, M=40)
    assert (bound.ratio, bound.estimated) == (pytest.approx(0.95), ("m",))
    assert rate_bound(exact(), KINK, ORIGIN, m=2, M=10).ratio == pytest.approx(0.8)


@pytest.mark.parametrize(("gamma", "ratio"), [(0.5, 1 - 0.5 / 10), (50, 1 - 2 / 50)])
def test_estimates_are_widened_to_enclose_gamma(gamma, ratio):
    bound = rate_bound(exact(gamma), KINK, ORIGIN)
    assert bound.ratio == pytest.approx(ratio)
    assert any("was moved" in each for each in bound.notes)


def test_gammas_are_weighted_by_the_multipliers():
    assert rate_bound(exact([3, 7]), KINK, ORIGIN).ratio == pytest.approx(1 - 0.2 * 3 / 4)


def test_non_unique_multipliers_take_the_worst_member_of_u():
    # U runs from (1/2, 0, 1/2) to (0, 1/4, 3/4). The last piece can carry no multiplier.
    pieces = quadratics([[1, 0], [3, 0], [-1, 0], [0, 1]], [[9, 1], [9, 8], [9, 3], [0, -9]])
    bound = rate_bound(exact([3, 8, 4, 9]), pieces, ORIGIN)
    expected = {"m": 2, "M": 9, "min gamma": 3, "max mu.gamma": 5}
    assert bound.constants == pytest.approx(expected, rel=1e-5)
    assert bound.ratio == pytest.approx(1 - 2 / 9 * 3 / 5, rel=1e-5)


def test_curvature_must_hold_for_every_multiplier():
    pieces = quadratics([[1, 0], [1, 0], [-1, 0]], [[0, -3], [0, 9], [0, 1]])
    bound = rate_bound(exact(), pieces, ORIGIN)
    assert_fails(bound, "Hypothesis 3.2(i)")
    assert "is -1" in bound.failures[0]


def test_with_too_many_vertices_m_is_a_lower_bound():
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    slopes = np.column_stack((np.cos(angles), np.sin(angles), 0 * angles))
    bound = rate_bound(exact(), quadratics(slopes, [0, 0, 3] + 2 * slopes[:, [2, 2, 0]]), [0, 0, 0])
    assert bound.constants["m"] == pytest.approx(3, rel=1e-4)
    assert any("lower bound" in each for each in bound.notes)


@pytest.mark.parametrize(("unit", "x_unit"), [(1, 1), (1e-8, 1e3), (1e6, 1e-4)])
def test_hessians_of_pieces_that_are_not_quadratic(unit, x_unit):
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])

    def pieces(x):
        u, v = turn @ (x / x_unit - 1)
        return unit * (np.array([np.expm1(3 * u), -np.sin(u)]) + np.exp(v) - v)

    curvature = unit / x_unit**2
    bound = rate_bound(exact(4 * curvature), pieces, do.minimize(pieces, [1.2 * x_unit, x_unit]))
    assert bound.constants["M"] == pytest.approx(9 * curvature, rel=1e-5)
    assert bound.ratio == pytest.approx(1 - 1 / 9, rel=1e-5)


PAIR = [np.diag([3, 1, 0.5, 0])[:3], np.diag([4, 1, 1.0, 0])[:3]]
OFFSETS = [[0, 0, -1], [0, 0, 1]]


def test_theorem_5_1_holds_where_a_null_space_defeats_3_2():
    # The multipliers are 2/3 and 1/3, so sigma+ = 2/3 * 1/4 + 1/3 = 1/2.
    objective, x = distances(PAIR, OFFSETS, np.array([3, 1, 1])), [0, 0, 0, 5]
    bound = rate_bound(exact(), objective, x)
    assert (bound.theorem, bound.estimated) == ("5.1", ("l", "L"))
    assert bound.constants == pytest.approx({"l": 2, "L": 6, "sigma+": 0.5, "max norm": 16})
    assert bound.ratio == pytest.approx(1 - 0.5 / 3 / 16)
    assert rate_bound(exact(), objective, x, l=1, L=8).ratio == pytest.approx(1 - 0.5 / 8 / 16)
    assert_fails(rate_bound(exact(), objective, x, theorem="3.2"), "Hypothesis 3.2(i)")


def test_z_spans_only_the_active_matrices():
    idle = np.array([[5.0, 0, 0, 0], [0, 0, 0, 99], [0, 0, 0, 0]])
    bound = rate_bound(exact(), distances([*PAIR, idle], [*OFFSETS, [0, 0, 0]]), np.zeros(4))
    assert bound.constants["max norm"] == pytest.approx(25)


def test_theorem_5_1_at_a_condition_number_of_a_million():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    objective = distances([np.diag([1, 1e-6]) @ turn[:2]] * 2, [[1, 0.5], [-1, 0.5]])
    bound = rate_bound(exact(1.0), objective, -0.5e6 * turn[1])
    expected = {"l": 2, "L": 2, "sigma+": 1e-12, "max norm": 1}
    assert bound.constants == pytest.approx(expected, rel=1e-4, abs=0)


def test_strict_complementarity_is_needed_only_if_null_spaces_differ():
    offsets = [[1, 0], [-1, 0], [0, 1]]
    same = distances([np.diag([1, 2, 0])[:2]] * 3, offsets)
    assert rate_bound(exact(), same, [0, 0, 0]).ratio == pytest.approx(1 - 1 / 4)
    differing = distances([np.eye(3)[:2], np.eye(3)[:2], np.eye(3)[1:]], offsets)
    assert_fails(rate_bound(exact(), differing, [0, 0, 0]), "Theorem 5.1(iii)")


def test_a_composite_problem_falls_back_on_theorem_3_2():
    linear = do.composite_max(lambda z: z[:, 0], [[[1]], [[-2]]])
    assert_fails(rate_bound(exact(), linear, [0], theorem="5.1"), "Theorem 5.1(ii)")
    bound = rate_bound(exact(), linear, [0])
    assert (bound.theorem, bound.ratio) == ("3.2", pytest.approx(0))


COMPOSITE = distances(PAIR, OFFSETS), np.zeros(4)


@pytest.mark.parametrize(
    ("algorithm", "problem", "options", "hypothesis"),
    [
        (exact(), (), {"m": 5, "M": 10}, "Hypothesis 3.2(ii)"),
        (exact(), (), {"m": 1, "M": 3}, "Hypothesis 3.2(ii)"),
        (exact(), (), {"m": 0, "M": 10}, "Hypothesis 3.2(i)"),
        (exact(), (KINK, ORIGIN), {"m": 3}, "Hypothesis 3.2(i)"),
        (exact(), (KINK, ORIGIN), {"M": 9}, "Hypothesis 3.1(iii)"),
        (exact(), (KINK, [1, 1]), {}, "Hypothesis 3.1(ii)"),
        (exact(), (lambda x: x[0] ** 4 + x[1] ** 2, ORIGIN), {}, "Hypothesis 3.2(i)"),
        (exact(), (lambda x: x[0] ** 2 - x[1] ** 2, ORIGIN), {}, "Hypothesis 3.2(i)"),
        (exact(), (lambda x: abs(x[0]) + x[1] ** 2, ORIGIN), {}, "Hypothesis 3.1(i)"),
        (exact(), (KINK, ORIGIN), {"theorem": "4.1"}, "Step 2' is Armijo"),
        (exact(), (KINK, ORIGIN), {"theorem": "5.1"}, "The form of eq. 42"),
        (exact([2, 3]), COMPOSITE, {}, "The premise of Section 5"),
        (exact(), COMPOSITE, {"l": 3}, "Theorem 5.1(ii)"),
        (exact(99), COMPOSITE, {"l": 2, "L": 2}, "Theorem 5.1(iv)"),
        (do.Pshenichnyi(step_rule=do.FixedStep()), (KINK, ORIGIN), {}, "Step 2 is Exact"),
        (do.VariableMetric(), (KINK, ORIGIN), {}, "Algorithm 2.1"),
    ],
)
def test_a_failed_hypothesis_is_named_and_gives_no_bound(algorithm, problem, options, hypothesis):
    assert_fails(rate_bound(algorithm, *problem, **options), hypothesis)


def test_only_constraints_that_bind_defeat_the_theorems():
    loose, tight = (do.minimize(KINK, [1, 2], bounds=[(-5, 5), (low, 5)]) for low in (-1, 1))
    assert rate_bound(exact(), KINK, loose).ratio == pytest.approx(0.8)
    assert_fails(rate_bound(exact(), KINK, tight), "Problem (1)")


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((KINK, ORIGIN), {}, "algorithm must be an instance"),
        ((exact(), KINK), {}, "objective and x must be given together"),
        ((exact(),), {"m": 1}, "both m and M must be given"),
        ((exact(),), {"m": "1", "M": 2}, "m must be a number"),
        ((exact(), KINK, ORIGIN), {"theorem": 3.2}, "theorem must be"),
        ((exact(), KINK, ORIGIN), {"m": 1, "L": 2}, "Theorem 5.1 takes l and L, got m"),
        ((exact([1, 2, 3]), KINK, ORIGIN), {}, "gamma must be one number or one for each"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rate_bound(*arguments, **options)
