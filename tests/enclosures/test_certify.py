"""`certify` on every kind of function, against closed forms."""

import itertools
import pickle
from fractions import Fraction

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special

import designopt as do
from designopt.enclosures import certificate
from designopt.enclosures.branch_and_bound import Branches, Reason, Search
from designopt.problems.constraints import read_constraints

UNIT = do.Interval(0, 1)


def over(where, phi, **options):
    return do.semi_infinite_max(lambda x, y: phi(y), where, **options)


def spike(t, at=0.7312345):
    return np.exp(-(((t - at) / 1e-8) ** 2))


def assert_proves(proof, true, tol=1e-6):
    assert proof.success, proof.message
    assert proof.lower - 4e-16 * abs(true) <= true <= proof.upper + 4e-16 * abs(true)
    assert proof.upper - proof.lower <= tol * abs(true)


class Mode(do.SemiInfiniteMax):
    index_set = do.Interval(1e-3, 1e6, log=True)

    def matrix(self, w):
        return np.stack([-(w**2), 1j * w, np.ones(len(w))], axis=1)[:, None]

    def values(self, z, w):
        return 1 / abs(z[:, 0])


class Farthest(do.CompositeMax):
    matrices = (np.eye(2), np.eye(2))
    offsets = ([0, 0], [-4, -6])

    def g(self, z):
        return np.linalg.norm(z, axis=1)


KINDS = {
    "ripple": (over(do.Interval(-1, 1), lambda t: t**4 - t**2 + 0.125, absolute=True), [0], 1 / 8),
    "negative spike": (over(UNIT, lambda t: -3 * spike(t) + 1, absolute=True), [0], 2),
    "union": (over(UNIT | do.Interval(2, 3) | do.Points([-2.5, 1.5]), lambda t: -t), [0], 2.5),
    "points": (over(do.Points([[1, 2], [3, -1]]), lambda y: y[:, 0] * y[:, 1] - [0, -9]), [0], 6),
    "box": (over(do.Box([0, 0, 2], [3, 3, 2]), lambda y: np.sin(y[:, :2]).sum(1) * y.T[2]), [0], 4),
    "product": (
        over(
            do.Interval(0.1, 10, log=True) * do.Points([1, 3, 2]) * do.Box([0], [1]),
            lambda y: y[:, 1] * y[:, 0] / (1 + y[:, 0] ** 2) + spike(y[:, 2]),
        ),
        [0],
        2.5,
    ),
    "pieces": (over(UNIT, lambda t: np.stack([t, 1.5 * spike(t), -t], axis=1)), [0], 1.5),
    "matrix": (
        do.semi_infinite_max(lambda z, t: z[0] * t - t**2, UNIT, matrix=scipy.sparse.eye(1, 2)),
        [1, 7],
        0.25,
    ),
    "resonance": (Mode(), [1, 2e-6, 1], 1 / (2e-6 * np.sqrt(1 - 1e-12))),
    "finite": (do.finite_max(lambda x: [x[0] ** 2, -3 * x[1]], absolute=True), [2, 2], 6),
    "callable": (lambda x: np.exp(x @ x), [1, 1], np.exp(2)),
    "composite": (Farthest(), [1, 2], 5),
    "ragged": (
        do.composite_max([lambda z: z @ z] * 2, [np.eye(2), [[1, 1]]], offsets=[[0, 0], [-4]]),
        [1, 0],
        9,
    ),
    "maximum": (do.maximum(lambda x: x, do.maximum(over(UNIT, spike), lambda x: -x)), [0.5], 1),
    "20 tolerances": (over(do.Box([0.9] * 20, [1.1] * 20), lambda y: y.prod(axis=1)), [0], 1.1**20),
}  # fmt: skip


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_function(kind):
    function, x, true = KINDS[kind]
    assert_proves(do.certify(function, x), true, tol=1e-6)


def test_the_point_is_where_the_lower_bound_is_reached():
    proof = do.certify(over(UNIT, spike), [0])
    assert isinstance(proof.point, float) and spike(proof.point) >= proof.lower
    assert do.certify(*KINDS["finite"][:2]).point == 1
    assert do.certify(*KINDS["points"][:2]).point.tolist() == [3, -1]
    assert pickle.loads(pickle.dumps(proof)).upper == proof.upper


def test_the_wrappers_of_constraints():
    given = [
        scipy.optimize.NonlinearConstraint(over(UNIT, spike), -np.inf, 0.25),
        scipy.optimize.NonlinearConstraint(lambda x: x**2, [6, 0], 5 + np.arange(1, 3)),
        scipy.optimize.LinearConstraint([[1, 1]], -1, 1),
    ]
    for function, true in zip(read_constraints(given, 2)[0].values(), [0.75, 5, 2], strict=True):
        assert_proves(do.certify(function, [1, 2]), true)


def test_rounding_in_arithmetic_on_x_is_enclosed():
    x = [0.1, 1e16]
    proof = do.certify(do.semi_infinite_max(lambda x, t: (x[0] + x[1] - x[1]) * t, UNIT), x)
    assert proof.lower <= 0.1 <= proof.upper and "Round-off" in proof.message
    proof = do.certify(lambda x: x[0] * x[0], x)
    assert Fraction(proof.lower) < Fraction(0.1) ** 2 < Fraction(proof.upper)


def test_an_x_that_cannot_be_traced_is_said_to_be_rounded():
    proof = do.certify(do.semi_infinite_max(lambda x, t: scipy.special.gamma(x[0]) * t, UNIT), [4])
    assert_proves(proof, 6)
    assert "x alone" in proof.message


@pytest.mark.parametrize(
    ("phi", "words"),
    [
        (lambda t: 1 / (t - 0.1234) ** 2, "pole or overflows"),
        (lambda t: -np.log(t), "pole or overflows"),
        (lambda t: np.where(t > 0.5, np.inf, t), "pole or overflows"),
        (lambda t: np.tan(2 * t), "pole or overflows"),
        (lambda t: abs(1 / (1j * t - 0.3j)), "may be undefined"),
        (lambda t: -np.sqrt(1 - 1.5 * spike(t)), "may be undefined"),
        (lambda t: np.sin(t - 0.3) / (t - 0.3), "may be undefined"),
    ],
)
def test_no_bound_is_claimed_where_there_may_be_none(phi, words):
    proof = do.certify(over(UNIT, phi), [0])
    assert proof.upper == np.inf and not proof.success and words in proof.message


def test_a_worst_case_of_zero_needs_atol():
    function = over(UNIT, lambda t: np.sin(2 * t) * 3 - 3 + t * 0.1 - t / 10)
    assert "Round-off" in do.certify(function, [0]).message
    proof = do.certify(function, [0], atol=1e-12)
    assert proof.success and abs(proof.upper) < 1e-12


def test_bounds_hold_when_a_budget_ends_the_search(monkeypatch):
    ridge = over(do.Box([0] * 3, [1] * 3), lambda y: np.sin(y.sum(axis=1)) + np.cos(y.sum(axis=1)))
    monkeypatch.setattr(certificate, "MOST_BOXES", 500)
    for proof, words in (
        (do.certify(ridge, [0]), "Gave up"),
        (do.certify(ridge, [0], max_time=1e-9), "max_time"),
    ):
        assert not proof.success and words in proof.message
        assert proof.lower <= 2**0.5 <= proof.upper


def test_printed_bounds_are_rounded_outwards():
    assert certificate.bracket(2 / 3, 2 / 3) == "[0.6666666666, 0.6666666667]"
    assert certificate.bracket(-np.inf, -1 / 3) == "[-inf, -0.3333333333]"


def test_a_worst_case_at_a_vertex_takes_few_boxes():
    """Shrinking boxes, and splitting them where the remainder comes from, each save most boxes."""

    def loss(y):
        volts, amperes = 1.0, 1.0
        for k in range(7):
            amperes = amperes + 1j * y[7] * y[k] * volts * (1 - k % 2)
            volts = volts + 1j * y[7] * y[k] * amperes * (k % 2)
        return abs(volts + amperes) / 2

    parts = np.array([1.737, 1.258, 2.638, 1.344, 2.638, 1.258, 1.737])
    lower, upper = np.append(0.95 * parts, 0), np.append(1.05 * parts, 0.9)
    search = Search([Branches(loss, lower[None], upper[None])])
    assert search.refine(tol=1e-9, max_boxes=600) is Reason.CLOSED
    # The loss is convex in each part, so it is greatest at a vertex.
    sweep = np.linspace(0, 0.9, 2001)
    vertices = itertools.product(*zip(lower[:7], upper[:7], strict=True))
    true = max(loss([*vertex, sweep]).max() for vertex in vertices)
    assert true <= search.upper <= true * (1 + 1e-6)


@pytest.mark.parametrize(("gain", "ending"), [(7.9, Reason.CLOSED), (8.1, Reason.REFUTED)])
def test_the_engine_decides_a_hurwitz_condition_over_a_box(gain, ending):
    """(s + a)^3 + k is stable for k < 8 a^3."""

    def negated_determinant(p):
        return -np.linalg.det(
            np.array([[3 * p[0], p[0] ** 3 + p[1]], [1, 3 * p[0] ** 2]], object) + 0 * p[0]
        )

    search = Search([Branches(negated_determinant, np.array([[1.0, 0]]), np.array([[2, gain]]))])
    assert search.refine(limit=0) is ending


def test_an_interrupted_search_claims_nothing_for_the_boxes_that_it_lost():
    def interrupted(y):
        raise KeyboardInterrupt

    search = Search([Branches(interrupted, np.zeros((1, 1)), np.ones((1, 1)))])
    with pytest.raises(KeyboardInterrupt):
        search.refine(limit=0)
    assert search.upper == np.inf


@pytest.mark.parametrize("base", [do.MaxFunction, do.SemiInfiniteMax])
def test_a_function_that_finds_its_own_pieces_is_refused(base):
    class Own(base):
        index_set, values = UNIT, None

        def pieces(self, x, context):
            return do.finite_max(np.sum).pieces(x, context)

    with pytest.raises(TypeError, match="is a Own, which defines its own `pieces`"):
        do.certify(do.maximum(np.sum, Own()), [0])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"x": [np.nan]}, "x must be finite"),
        ({"tol": -1}, "tol must be in"),
        ({"atol": "small"}, "atol must be a number"),
        ({"max_time": 0}, "max_time must be in"),
        ({"function": 3}, "function must be a MaxFunction"),
        ({"function": over(UNIT, lambda t: 1j * t)}, "must be real"),
        ({"function": over(UNIT, lambda t: 1.0)}, "must be vectorised"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        do.certify(**{"function": over(UNIT, np.sin), "x": [0]} | arguments)
