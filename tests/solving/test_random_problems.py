"""Verdicts on random problems: against an independent solver, and against each other."""

import attrs
import numpy as np
import pytest

import designopt as do
from tests.solving import random_problems
from tests.solving.random_problems import CONVEX, case, solved, stated


@pytest.mark.filterwarnings("ignore:.*SLSQP", "ignore:Values in x were outside")
@pytest.mark.parametrize("first", range(0, 400, 50))
def test_no_verdict_is_false_and_stalls_are_rare(first):
    outcomes = {seed: case(seed)[1:] for seed in range(first, first + 50)}
    wrong = {seed: result.status for seed, (result, kind) in outcomes.items() if kind != "right"}
    assert not [seed for seed in wrong if outcomes[seed][1] == "false"], wrong
    # Which problem stalls depends on the last bits. One in a thousand does.
    assert list(wrong.values()) in ([], [do.Status.STALLED]), wrong


@pytest.fixture
def all_free(monkeypatch):
    monkeypatch.setattr(random_problems, "FIXED_SHARE", 0)


@pytest.mark.usefixtures("all_free")
@pytest.mark.parametrize("seed", [257033, 617765], ids=["along a parabola", "between two walls"])
def test_an_endless_fall_that_round_off_stops_is_no_success(seed):
    _, result, outcome = case(seed)
    assert not result.success and outcome != "false"


@pytest.mark.usefixtures("all_free")
def test_an_asymptote_is_not_followed_until_the_other_terms_are_rounded_away():
    _, result, outcome = case(733441)  # its infimum is 0.5, and at 1e18 it is computed as 0
    assert outcome != "false" and result.fun == pytest.approx(0.5, abs=1e-5)


@pytest.mark.usefixtures("all_free")
def test_an_asymptote_is_followed_beyond_what_differences_resolve():
    _, result, _ = case(851011)
    assert not result.success or result.fun == pytest.approx(0.5**0.5, rel=1e-6)


def test_round_off_beside_a_fixed_variable_holds_no_slope():
    assert case(1019421)[2] != "false"


def permuted(problem, start, variant, rng):
    order = rng.permutation(start.size)

    def each(pieces):
        turned = [attrs.evolve(piece, a=piece.a[order], F=piece.F[:, order]) for piece in pieces]
        return turned[::-1]

    changed = attrs.evolve(
        problem, pieces=each(problem.pieces), limits=each(problem.limits),
        rows=problem.rows[:, order], lower=problem.lower[order], upper=problem.upper[order],
    )  # fmt: skip
    return changed, start[order], variant


def duplicated(problem, start, variant, rng):
    changed = attrs.evolve(
        problem, pieces=2 * problem.pieces, limits=2 * problem.limits,
        rows=np.tile(problem.rows, (2, 1)), right=np.tile(problem.right, 2),
    )  # fmt: skip
    return changed, start, variant


def rescaled(problem, start, variant, rng):
    unit, gain = 10 ** rng.uniform(-3, 3, start.size), 10 ** rng.uniform(-6, 6)
    return problem, start, attrs.evolve(variant, unit=unit, gain=gain, spread=3.0)


def with_other_last_bits(problem, start, variant, rng):
    def shaken(array):
        return array * (1 + 4e-16 * rng.normal(size=np.shape(array)))

    def each(pieces):
        return [
            attrs.evolve(p, a=shaken(p.a), b=shaken(p.b), F=shaken(p.F), c=shaken(p.c))
            for p in pieces
        ]

    changed = attrs.evolve(
        problem, pieces=each(problem.pieces), limits=each(problem.limits),
        rows=shaken(problem.rows), right=shaken(problem.right),
    )  # fmt: skip
    return changed, shaken(start), variant


CHANGES = [permuted, duplicated, rescaled, with_other_last_bits]


def disagreements(kind, seed):
    """Return the changes that gave another verdict, and how many runs stalled."""
    rng = np.random.default_rng([seed, 1])
    drawn = CONVEX[kind](rng)
    first = solved(*drawn)
    outcomes = {}
    for change in CHANGES:
        changed = change(*drawn, rng)
        other = solved(*changed)
        outcomes[change.__name__] = other.status, other.fun / changed[2].gain
    if first.success:
        objective, limits = stated(drawn[0], drawn[2])
        again = do.minimize(objective, first.x, **limits)
        outcomes["restarted"] = again.status, again.fun
        check = do.verify(objective, first.x, **limits)
        status = do.Status.CONVERGED if check.success else do.Status.STALLED
        outcomes["verified"] = (
            status,
            check.fun if check.better is None else objective(check.better),
        )
    stalls = sum(status is do.Status.STALLED for status, _ in outcomes.values())
    if first.status is do.Status.STALLED:
        return [], 1
    return [
        (name, status, value, first.status, first.fun)
        for name, (status, value) in outcomes.items()
        if status not in (first.status, do.Status.STALLED)
        or (first.success and name == "verified" and value < first.fun - 1e-7 * (1 + abs(value)))
        or (status is do.Status.CONVERGED and abs(value - first.fun) > 1e-7 * (1 + abs(value)))
    ], stalls


@pytest.mark.parametrize("kind", ["linear", "curved", "complex"])
def test_the_verdict_does_not_depend_on_how_a_problem_is_stated(kind):
    found = [disagreements(kind, seed) for seed in range(30)]
    assert not {seed: wrong for seed, (wrong, _) in enumerate(found) if wrong}
    assert sum(stalls for _, stalls in found) <= 2


def test_a_large_offset_does_not_loosen_the_tolerance():
    assert case(843897)[2] == "right"


def test_a_far_point_of_an_endless_fall_is_not_taken_for_a_zero():
    assert case(1115791)[2] != "false"


def test_an_inflection_that_only_the_curved_constraint_shows():
    assert case(1117539)[2] == "right"


def test_round_off_beside_a_variable_fixed_at_zero_is_no_conflict():
    assert case(1292155)[2] != "false"
