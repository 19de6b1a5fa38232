"""The entry point."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from designopt._arrays import Array, variables
from designopt._settings import require_between
from designopt.problems.base import MaxFunction
from designopt.problems.constraints import read_constraints
from designopt.problems.context import set_tolerance
from designopt.problems.maximum import as_max_function
from designopt.problems.polyhedron import read_bounds
from designopt.problems.problem import Problem
from designopt.problems.projection import project
from designopt.report import Report, number, vector
from designopt.verification.examination import NO_ROWS, Finding, examine
from designopt.verification.neighbourhood import Neighbourhood
from designopt.verification.stack import Stack

_MESSAGES = {
    "": "Verified: the point is feasible and stationary, and no step found a better one.{detail}",
    "undefined": "Not verified: a value is NaN or infinite at the point.",
    "infeasible": "Refuted: the point violates a constraint by {violation:.3g}.",
    "refuted": "Refuted: at a feasible point the worst case is lower by {gain:.3g}.",
    "slope": (
        "Not verified: a slope remains that no curvature explains, yet no step along it gains. "
        "A piece may have a kink or a jump here, or the constraints a cusp."
    ),
    "flat": (
        "Not verified: all gradients vanish here and no curvature shows, as in a piecewise "
        "constant model."
    ),
}


@attrs.frozen(eq=False, kw_only=True)
class Verification:
    """What `verify` found.

    Attributes
    ----------
    success : bool
        Whether the point is a local solution, as far as real evaluations could tell.
    fun : float
        The worst case at the point, over the whole index sets.
    violation : float
        The largest excess over a constraint or a bound, in its own units, or 0.
    better : ndarray or None
        A feasible point that refutes it: one with a lower worst case or, if the point is
        infeasible, one nearby. None if none was found.
    message : str

    Examples
    --------
    >>> import designopt as do
    >>> check = do.verify(lambda x: (x[0] - 2) ** 2 + 1, [3])
    >>> check.success, check.fun, check.better.round(3)
    (False, 2.0, array([2.]))
    """

    success: bool
    fun: float
    violation: float
    better: Array | None
    message: str

    def __str__(self) -> str:
        better = "" if self.better is None else f"\nBetter: {vector(self.better, most=6)}"
        return Report(self.message, [f"Worst case: {number(self.fun, 10)}{better}"]).text()


def verify(
    objective: MaxFunction | Callable[[Array], Any],
    x: ArrayLike,
    *,
    bounds: Any = None,
    constraints: Any = (),
    tol: float = 1e-8,
) -> Verification:
    """Try to refute that `x`, from any solver, is a local solution.

    The constraints are evaluated afresh, the KKT residual must be explained by measured curvature,
    and real steps over many decades of length must find no better feasible point. `minimize`
    reports success only for a point that passes. It is a search, and so no proof.

    Parameters
    ----------
    objective, bounds, constraints
        As for `minimize`. No function is called outside the bounds: a point beyond them is
        evaluated at the nearest one inside.
    x : array_like
    tol : float
        The relative decrease of the worst case that counts as none, and the relative change of x
        that may be needed to satisfy the constraints.

    Returns
    -------
    Verification

    Examples
    --------
    A stationary point that is the maximum along its constraint:

    >>> import designopt as do
    >>> from scipy.optimize import LinearConstraint
    >>> segment = dict(bounds=[(0, 1)] * 2, constraints=LinearConstraint([1, 1], 1, 1))
    >>> do.verify(lambda x: x[0] * x[1], [0.5, 0.5], **segment).success
    False
    >>> do.verify(lambda x: x[0] * x[1], [0, 1], **segment).success
    True
    """
    function, given = as_max_function(objective, "objective"), variables(x, "x")
    require_between(tol, "tol", 0, 1)
    limits = read_bounds(bounds, given.size)
    problem = Problem(function, read_constraints(constraints, given.size)[0], limits)
    set_tolerance(problem.context, problem.objective_context, float(tol))
    polyhedron = problem.polyhedron
    with np.errstate(all="ignore"):
        excess = polyhedron.matrix @ given - polyhedron.limit
        inside = project(polyhedron, given) if (excess[polyhedron.kept] > 0).any() else given
        point = problem.evaluate(polyhedron.clip(given) if inside is None else inside).refined()
        here = Stack(point, polyhedron, problem.evaluate)
        finding = _finding(here, given, float(tol)) if here.defined else Finding("undefined")
    violation = max(point.violation(), float(excess.max(initial=0.0)))
    fault, better = finding.fault, finding.better
    if fault == "flat" and (problem.given or here.value == 0):
        fault = ""  # the problem asks for feasibility alone, or psi has reached a floor of zero
    gain = here.value - better.value if better else 0.0
    message = _MESSAGES.get(fault, "Not verified. {detail}")
    return Verification(
        success=not fault,
        fun=point.fun,
        violation=violation,
        better=better.x.copy() if better else None,
        message=message.format(detail=finding.detail, violation=violation, gain=gain),
    )


def _finding(here: Stack, given: Array, tol: float) -> Finding:
    """Examine the point that stands in for `given`, unless that lies too far outside."""
    finding = examine(here, tol)
    if finding.fault != "infeasible" and (moved := np.abs(here.x - given)).any():
        sizes = Neighbourhood(here, tol, NO_ROWS).sizes
        if (moved > tol * sizes).any():
            return Finding("infeasible", better=finding.better or here)
    return finding
