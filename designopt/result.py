"""What `minimize` returns."""

from numbers import Integral
from typing import Any

import attrs
import numpy as np

from designopt._arrays import Array
from designopt._records import result_record
from designopt.enclosures.certificate import Certificate
from designopt.report import Report, Table, clauses, counted, listing, location, number, vector
from designopt.status import Status

_MOST_ROWS = 25


@attrs.frozen(eq=False)
class Iterate:
    """One point of a run: an entry of `Result.history`, and the argument of a callback.

    Attributes
    ----------
    iteration : int
        0 for the start.
    x : ndarray
    fun : float
        The worst case found at `x`.
    violation : float
        The largest excess over a constraint, or 0.
    optimality : float
        The decrease that was predicted for the step to this point; NaN at the start.
    step : float
        The length that the step rule chose; NaN at the start.

    Examples
    --------
    >>> import designopt as do
    >>> first = do.minimize(lambda x: x**2, [3]).history[0]
    >>> first.iteration, first.fun
    (0, 9.0)
    """

    iteration: int
    x: Array
    fun: float
    violation: float
    optimality: float
    step: float


@attrs.frozen(eq=False)
class ActivePiece:
    """A piece of the objective, or of a constraint, that binds at the result.

    Attributes
    ----------
    name : str
        The function's name, or else its place: "objective", "constraints[0]", "bounds".
    point : int, float or ndarray
        The index point y, or the number of the piece, row or variable.
    value : float
        The piece's value; for a constraint, the excess over its limit.
    multiplier : float
        For the objective, this piece's share of the worst case; the shares sum to 1. For a
        constraint, how much the objective would fall per unit by which it is relaxed here.
    constraint : bool
        Whether the piece belongs to a constraint or a bound.

    Examples
    --------
    >>> import designopt as do
    >>> result = do.minimize(lambda x: [x[0], -3 * x[0]], [1])
    >>> [(piece.point, round(piece.multiplier, 6)) for piece in result.active]
    [(0, 0.75), (1, 0.25)]
    """

    name: str
    point: Any
    value: float
    multiplier: float
    constraint: bool


@attrs.frozen(eq=False)
class Specification:
    """How the objective, or one constraint, stands at the result.

    A `maximum` gives one for each member, and a SciPy constraint one for each row (of a long one,
    only the rows that bind and the tightest). Bounds appear when they bind.

    Attributes
    ----------
    name : str
    value : float
        The value achieved.
    limit : float or None
        The nearest limit; None for the objective.
    relation : str
        "minimise", "<=", ">=" or "==".
    point : int, float or ndarray
        Where it is worst; None for a function of one piece.
    multiplier : float
        The sum of its pieces' multipliers: what relaxing it by one unit would buy.
    binding : bool
        Whether it limits the objective or, in an infeasible problem, is part of the conflict.

    Examples
    --------
    >>> import designopt as do
    >>> floor = do.finite_max(lambda x: 1 - x[0], name="floor")
    >>> _, spec = do.minimize(lambda x: x @ x, [3], constraints=[floor]).specifications
    >>> spec.name, spec.binding, round(spec.multiplier, 6)
    ('floor', True, 2.0)
    """

    name: str
    value: float
    limit: float | None
    relation: str
    point: Any
    multiplier: float
    binding: bool


@attrs.frozen(eq=False, kw_only=True)
class Result:
    """The outcome of `minimize`. Pass it as `x0` to continue the run.

    ``print(result)`` gives the verdict and how each specification stands; a notebook shows the same
    as a table.

    It pickles, for passing between processes that run one version of designopt. To keep a result,
    use `to_dict`.

    Attributes
    ----------
    x : ndarray
        The solution, or else the best point found.
    fun : float
        The worst case at `x`, over the whole index set.
    success : bool
        Whether `status` is `Status.CONVERGED`.
    status : Status
    message : str
        The verdict, and what to try next.
    violation : float
        The largest excess over a constraint, in that constraint's units, or 0.
    optimality : float
        An estimate of how much further `fun` could fall nearby; NaN if none was made.
    nit, nfev, njev : int
        Iterations, calls of the objective (differences included), and calls of its derivative.
        A continued run counts from the first start.
    history : tuple of Iterate
        The start and every iterate.
    active : tuple of ActivePiece
        The pieces that bind, with their multipliers.
    specifications : tuple of Specification
        The objective, then the constraints.
    conflicts : tuple of str
        The names of the constraints that cannot hold together, if `status` is `INFEASIBLE`.
    coverage : str
        How the index sets were sampled to find the worst case. Sampling is no proof. After a
        success with ``certify=True``, it says what was proved instead.
    certificate : Certificate or None
        With ``certify=True``, guaranteed bounds on the objective at `x`. It is None if the run
        ended before they were sought.

    Examples
    --------
    >>> import designopt as do
    >>> result = do.minimize(lambda x: [x[0] ** 2, (x[0] - 2) ** 2], [5])
    >>> result.success, round(result.fun, 6)
    (True, 1.0)
    """

    x: Array
    fun: float
    status: Status
    message: str
    violation: float
    optimality: float
    nit: int
    nfev: int
    njev: int
    history: tuple[Iterate, ...] = attrs.field(repr=False)
    active: tuple[ActivePiece, ...] = attrs.field(repr=False)
    specifications: tuple[Specification, ...] = attrs.field(repr=False)
    conflicts: tuple[str, ...] = attrs.field(repr=False)
    coverage: str = attrs.field(repr=False)
    _checkpoint: Any = attrs.field(repr=False)
    certificate: Certificate | None = attrs.field(default=None, repr=False)

    @property
    def success(self) -> bool:
        """Whether `x` is a verified local solution."""
        return self.status is Status.CONVERGED

    def to_dict(self) -> dict[str, Any]:
        """Return the verdict, `x`, the specifications and the certificate as plain data for JSON.

        Later versions of designopt accept it as `x0`. The manual's page "Saving results" lists the
        keys.
        """
        return result_record(self)

    def __str__(self) -> str:
        return _summary(self).text()

    def _repr_html_(self) -> str:
        return _summary(self).html()


def warm_start_of(result: Result) -> Any:
    """Return what the run of `result` learnt: a `designopt.solving.run.WarmStart`."""
    return result._checkpoint


def _summary(result: Result) -> Report:
    specifications = result.specifications
    # Of a long list, keep the rows that a reader is looking for, in their own order.
    ranked = sorted(
        specifications,
        key=lambda each: (not _violated(result, each), not each.binding, -excess_of(each)),
    )
    shown = set(ranked[:_MOST_ROWS])
    table = Table(
        ("specification", "limit", "achieved", "worst at", "binds", "multiplier"),
        [_row(result, each) for each in specifications if each in shown],
        "<<><<>",
    )
    omitted = ""
    if hidden := len(specifications) - len(shown):
        binding = sum(each.binding for each in ranked[_MOST_ROWS:])
        omitted = f"Not shown: {hidden:,} more in result.specifications, {binding:,} binding."

    caution = ""
    if result.active and result.status not in (Status.CONVERGED, Status.INFEASIBLE):
        caution = "Away from a solution, what binds and the multipliers are only estimates."

    figures = [f"worst case {number(result.fun, 10)}"]
    if result.violation > 0:
        figures.append(f"violation {number(result.violation, 3)}")
    if np.isfinite(result.optimality) and result.status is not Status.INFEASIBLE:
        figures.append(f"optimality {number(result.optimality, 2)}")
    effort = (
        f"{counted(result.nit, 'iteration')}, {counted(result.nfev, 'call')} of the objective, "
        f"{result.njev:,} of its derivative"
    )
    verb = "Proved" if result.success and result.certificate else "Searched"
    notes = [
        f"Reached: {', '.join(figures)}",
        f"x: {vector(result.x, most=6)}",
        *_binding_points(result),
        *[f"{verb} {each}" for each in clauses(result.coverage)][:_MOST_ROWS],
        f"Effort: {effort}",
    ]
    return Report(result.message, [table, omitted, caution, "\n".join(notes)])


def excess_of(specification: Specification) -> float:
    """Return how far the value lies beyond its limit; for the objective, the value."""
    excess = specification.value - (specification.limit or 0.0)
    return {">=": -excess, "==": abs(excess)}.get(specification.relation, excess)


def _violated(result: Result, specification: Specification) -> bool:
    """Whether a limit is passed. A success has passed none by more than round-off."""
    if specification.limit is None or result.success:
        return False
    return not excess_of(specification) <= 1e-12 * abs(specification.limit)


def _row(result: Result, specification: Specification) -> tuple[str, ...]:
    limit, point = specification.relation, specification.point
    if specification.limit is not None:
        limit += f" {number(specification.limit)}"
    where = f"x[{point}]" if specification.name == "bounds" else _prefix(point) + location(point)

    # A run that failed or was interrupted may have no multipliers, and "no" would be a guess.
    binds = ("yes" if specification.binding else "no") if result.active else ""
    if result.status is Status.INFEASIBLE and specification.binding:
        binds = "in conflict"
    elif _violated(result, specification):
        binds = "violated"
    multiplier = number(specification.multiplier, 4) if specification.binding else ""
    return specification.name, limit, number(specification.value), where, binds, multiplier


def _prefix(point: Any) -> str:
    if isinstance(point, Integral):
        return "index "
    return "y = " if isinstance(point, float | np.floating | np.ndarray) else ""


def _binding_points(result: Result) -> list[str]:
    """One line for each function that binds in more places than its rows of the table show."""
    points: dict[str, list[Any]] = {}
    for piece in result.active:
        points.setdefault(piece.name, []).append(piece.point)
    names = [each.name for each in result.specifications]
    lines = []
    for name, own in points.items():
        if all(isinstance(each, Integral | float) for each in own):
            own.sort()
        places = list(dict.fromkeys(map(location, own)))
        if len(places) > 1 and names.count(name) <= 1:
            most = 4 if isinstance(own[0], np.ndarray) or len(places) > 6 else 6
            lines.append(f"Binding points of {name}: {_prefix(own[0])}{listing(places, most)}")
    return lines[:_MOST_ROWS]
