"""Find a feasible point, or show that the constraints conflict."""

from collections.abc import Iterator
from math import inf

import attrs
import numpy as np

from designopt._arrays import Array, irregular
from designopt.algorithms.model import UndefinedGradient
from designopt.problems.limits import Limited
from designopt.problems.problem import Point
from designopt.problems.projection import project
from designopt.solving.descent import Descent
from designopt.solving.merit import MeritFunction
from designopt.solving.run import Ending, Run, WarmStart
from designopt.status import Halt, Status
from designopt.verification.feasibility import violated_rows
from designopt.verification.stack import Stack

# Other starts for feasibility, before a local verdict: their distances, relative to the sizes
_SCATTER = (0.3, 1.0, 1.0, 3.0, 1.0, 3.0, 1.0, 10.0)
# They are spread wider, by this factor, until the violation changes by that share. Beyond the last,
# times the violation, it would be a slope of round-off that changes it.
_WIDENING, _FELT, _WIDEST = 1e3, 1e-6, 1e8
_SCREENING_ITERATIONS = 40  # for each of them, and two more for each variable


def restore(run: Run, main: MeritFunction, point: Point) -> Ending:
    """Minimise the violation from `point`. The status is None if that reaches a feasible point."""
    merit = _violation(main, point)
    ending = Descent(run, merit).descend(point)
    if ending.status is None or ending.final:
        return ending
    point = ending.point or point
    stack = Stack(point, main.problem.polyhedron, run.probe)
    if stack.defined and not violated_rows(stack, main.tol / 10, main.sizes(point.x)).size:
        main.excused = max(main.excused, 2 * point.violation(merit.scales))
        return Ending(None, point)
    if run.options.screening:
        return ending
    functions = main.problem.constraints.values()
    linear = all(isinstance(each, Limited) and each.matrix is not None for each in functions)
    if found := run.feasible_point() or (None if linear else _from_other_starts(run, main, point)):
        run.check_iterations()
        run.record(found, step=1.0)
        return Ending(None, found)
    if ending.status is Status.FLAT and linear:
        return attrs.evolve(ending, status=Status.INFEASIBLE)
    if ending.status is not Status.CONVERGED:
        return ending

    # The verdict came from scaled constraints, so that it holds in any units. The least violation
    # is reported in the user's own.
    plain = _violation(main, point)
    plain.scales, plain.excused = [1.0] * len(merit.scales), 0.0
    least = Descent(run, plain).descend(point)
    if least.status is None:
        return least
    if found := run.feasible_point():
        return Ending(None, found)
    return attrs.evolve(
        least if least.status is Status.CONVERGED else ending, status=Status.INFEASIBLE
    )


def _violation(main: MeritFunction, point: Point) -> MeritFunction:
    """Return the merit function of the violation alone."""
    merit = MeritFunction(main.problem, main.typical, main.tol, restoring=True, sparse=main.sparse)
    merit.verify_feasibility, merit.excused = main.verify_feasibility, main.excused
    merit.rescale(point)
    return merit


def _from_other_starts(run: Run, main: MeritFunction, point: Point) -> Point | None:
    """Return a feasible point that a short run from some other start reaches.

    Curved constraints can balance at a local minimum of the violation although they can all be met.
    """
    iterations = _SCREENING_ITERATIONS + 2 * point.x.size
    options = attrs.evolve(
        run.options, max_iterations=iterations, observers=(), stop=(), screening=True
    )
    for x in _scattered(run, main, point):
        trial = Run(run.problem, options, WarmStart(), None, quiet=True)
        try:
            start = trial.evaluate(x)
            if not start.violation() < inf:
                continue
            ending = Descent(trial, _violation(main, start)).descend(start)
        except Halt as halt:
            if halt.status is Status.MAX_ITERATIONS:
                continue
            raise
        except (UndefinedGradient, ArithmeticError, ValueError):  # outside the functions' domain
            continue
        if ending.status is None and ending.point is not None:
            found = ending.point.refined()
            if abs(found.objective.value) < inf and main.feasible(found):
                return found
    return None


def _scattered(run: Run, main: MeritFunction, point: Point) -> Iterator[Array]:
    """Yield starts around the first one and around `point`, and across any finite bounds."""
    polyhedron, generator = main.problem.polyhedron, np.random.default_rng(0)
    lower, upper, first = polyhedron.context.lower, polyhedron.context.upper, run.history[0].x
    sizes = _felt_sizes(run, point, np.maximum(main.sizes(point.x), np.abs(first)))
    for index, distance in enumerate(_SCATTER):
        x = (point.x if index % 2 else first) + distance * sizes * generator.normal(size=sizes.size)
        x = 2 * polyhedron.clip(x) - x  # reflected, since a start on a bound is often degenerate
        if distance > 1:
            anywhere = lower + generator.uniform(size=x.size) * (upper - lower)
            x = np.where(np.isfinite(anywhere), anywhere, x)
        if (inside := project(polyhedron, x, sizes)) is not None:
            yield inside


def _felt_sizes(run: Run, point: Point, sizes: Array) -> Array:
    """Return a multiple of `sizes` over which the violation changes, as x.x = 1e18 needs."""
    here, violation = Stack(point, run.problem.polyhedron, run.probe), point.violation()
    wider, pattern = sizes, irregular(sizes.size)
    while wider.min() < _WIDEST * max(violation, 1.0):
        for sign in (1, -1):
            there = here.moved(sign * wider * pattern, wider)
            if there is None or abs(there.point.violation() - violation) > _FELT * violation:
                return wider
        wider = _WIDENING * wider
    return sizes
