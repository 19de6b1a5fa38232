"""What tuning returns."""

import enum
import pickle
from typing import Any

import attrs
import cloudpickle
import numpy as np

from designopt import Result
from designopt.control.loops.loop import Loop
from designopt.control.records import design_record
from designopt.control.structures.standard_form import standard_forms
from designopt.control.synthesis.problem import TuningProblem
from designopt.report import Report, Table, clauses, counted, described, number, vector

_WIDEST_CELL = 60  # characters; longer lists of parameters stand below the table


class DesignStatus(enum.StrEnum):
    """How tuning ended. Each member equals its name in lower case; the first three are successes.

    Attributes
    ----------
    CONVERGED
        The solver confirmed a local optimum.
    SETTLED
        The objective ceased to improve, though not provably at an optimum.
    EVALUATED
        There was nothing to tune.
    UNSTABLE
        A loop is not shown to be stable.
    INFEASIBLE
        A constraint is not met.
    UNBOUNDED
        The objective has no optimum: it keeps improving as parameters grow or vanish.
    UNDEFINED
        A goal is infinite or NaN.
    WRONG_GRADIENT
        A goal's gradients, or what a structure claims, are false.
    UNVERIFIED
        The data, or the precision of the arithmetic, do not support the result, or a proof that
        was asked for could not be had.
    STALLED
        No step makes progress, and nothing shows an optimum.
    MAX_ITERATIONS, MAX_TIME
        That budget ran out, perhaps before the constraints were met.
    INTERRUPTED
        An exception passed through; this design is its ``design`` attribute.
    """

    CONVERGED = enum.auto()
    SETTLED = enum.auto()
    EVALUATED = enum.auto()
    UNSTABLE = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    UNDEFINED = enum.auto()
    WRONG_GRADIENT = enum.auto()
    UNVERIFIED = enum.auto()
    STALLED = enum.auto()
    MAX_ITERATIONS = enum.auto()
    MAX_TIME = enum.auto()
    INTERRUPTED = enum.auto()


@attrs.frozen(kw_only=True)
class Achievement:
    """How one goal stands on one plant.

    Attributes
    ----------
    name : str
    plant : int
        The plant's position.
    value : float
        In the goal's own terms. If a loop is unstable it is inf, or -inf if more is better.
    attained : float or None
        If `value` is a bound on the worst case over some perturbations, what one of them gives. The
        true worst case lies between the two.
    limit : float or None
    maximise : bool
        Whether more is better, and `limit` a lower limit.
    hard : bool
        Whether the goal is a constraint.
    met : bool
        Whether the loops are stable and the limit, if any, holds.
    binding : bool
        Whether the goal holds the design back: a constraint at its limit, or the worst objective.
    worst_at : float, complex or None
        The frequency, time or pole where the value is reached.
    unit : str
        Which of those it is: "rad/s", "time" or "pole".
    parameters : dict
        For an `Uncertain` plant, its parameters where the goal is worst, or where the loop is
        unstable. It is empty for other plants, and for a goal on the controller alone.
    bound : float or None
        With ``certify=True``, a value that the goal is proved never to be worse than.

    Examples
    --------
    >>> import control
    >>> from designopt.control import tune_pid
    >>> peak = tune_pid(control.tf(1, [1, 3, 3, 1])).goals[1]
    >>> peak.name, round(peak.value, 4), peak.binding, round(peak.worst_at, 2)
    ('peak gain of S', 1.4, True, 0.74)
    """

    name: str
    plant: int
    value: float
    attained: float | None = None
    limit: float | None
    maximise: bool
    hard: bool
    met: bool
    binding: bool
    worst_at: Any
    unit: str
    parameters: dict[str, float] = attrs.field(factory=dict, hash=False)
    bound: float | None = None


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Design:
    """A tuned controller, and what it achieves. Printing it gives a summary.

    Everything here is recomputed from `parameters`, whatever the search believed. A design pickles,
    for passing between processes that run one version of designopt. To keep one, use `to_dict`.

    Attributes
    ----------
    controller : control.StateSpace
        Balanced, with the plant's ``dt``. A feedback loop is ``control.feedback(G * controller)``,
        and a generalised plant is closed by ``P.lft(controller)``. For a diagram it is all the
        `blocks` side by side.
    blocks : dict
        For a `Diagram`, the controller in each slot as a `control.StateSpace` with the slot's name
        and signals, ready for `control.interconnect`. It is empty for other plants.
    parameters : dict
        By name; in a diagram the slot's comes first, as in ``"outer.kp"``.
    value : float
        The worst objective, recomputed by the most thorough search. For several objectives with
        limits it is 1 plus the worst relative shortfall, so that at most 1 means all are met.
    stable : bool
        Whether every loop is shown to be internally stable. It is not if the measurements from
        which a plant came do not show the loop well enough, or if unmodelled dynamics may
        destabilise it.
    success : bool
        Whether the loops are stable, the constraints hold, and the objective either converged or
        ceased to fall; `status` says which.
    certified : bool
        Whether stability and all peak gains are proved, over all the ranges of uncertain plants.
        It needs ``certify=True``. Other goals are searched, and the message names them.
    status : DesignStatus
        An enum whose members equal strings, such as "converged" or "unstable".
    message : str
        The verdict, any warnings, and what to try next.
    assumptions : tuple of str
        What `stable` rests on, for plants that are given as data.
    goals : tuple of Achievement
        The objectives and then the constraints, plant by plant. For an `Uncertain` plant each is
        the worst case over its ranges.
    loops : tuple of Loop
        The closed loops, one for each plant. That of an `Uncertain` plant is the nominal one, and
        the loops of its other `scenarios` follow those of all the plants.
    scenarios : tuple of dict
        If a plant is `Uncertain`, the parameters of each of the `loops`: the nominal ones, those on
        which the controller was tuned, and the worst cases.
    result : Result or None
        The run from the best start, with this design's verdict; None if there was nothing to tune
        or nothing stable. Its ``fun`` is `value`, negated if more is better.
    starts : int
        How many starts were made.

    Examples
    --------
    >>> import control
    >>> from designopt.control import tune_pid
    >>> print(tune_pid(control.tf(1, [1, 3, 3, 1]), max_sensitivity=1.4))
    Tuned: a local optimum...
    goal            limit     achieved  worst at      binds
    --------------  --------  --------  ------------  -----
    integral gain   maximise  0.325317                yes
    peak gain of S  <= 1.4         1.4  0.7... rad/s  yes
    kp = 0.63..., ki = 0.325317...
    """

    controller: Any
    blocks: dict[str, Any] = attrs.field(factory=dict)
    parameters: dict[str, Any]
    value: float
    stable: bool
    certified: bool = False
    status: DesignStatus
    message: str
    assumptions: tuple[str, ...]
    goals: tuple[Achievement, ...]
    loops: tuple[Loop, ...]
    scenarios: tuple[dict[str, float], ...] = ()
    result: Result | None
    starts: int
    _problem: TuningProblem
    _start: Any  # the first stabilising point of the best run, which plots show as "before"
    _families: dict[int, Any] = attrs.field(factory=dict)  # of the uncertain plants, for plots

    @property
    def success(self) -> bool:
        """Whether `status` is converged, settled or evaluated."""
        return self.status in (DesignStatus.CONVERGED, DesignStatus.SETTLED, DesignStatus.EVALUATED)

    def to_dict(self) -> dict[str, Any]:
        """Return the verdict, parameters, controller, blocks and goals as plain data for JSON.

        Later versions of designopt accept it as `initial`. The manual's page "Saving results" lists
        the keys.
        """
        return design_record(self)

    def __reduce__(self) -> tuple[Any, ...]:
        # python-control's systems hold lambdas, and so do many weights and goals.
        fields = {each.alias: getattr(self, each.name) for each in attrs.fields(Design)}
        return _restored, (cloudpickle.dumps(fields),)

    def __repr__(self) -> str:
        return f"Design(value={self.value:.7g}, stable={self.stable}, success={self.success})"

    def __str__(self) -> str:
        return _summary(self).text()

    def _repr_html_(self) -> str:
        return _summary(self).html()


def _restored(pickled: bytes) -> Design:
    return Design(**pickle.loads(pickled))


def _summary(design: Design) -> Report:
    header = "goal", "limit", "achieved", "worst at", "binds"
    measured = all(loop.stable for loop in design.loops)
    goals = design.goals if measured else ()
    table = Table(header, [_row(goal) for goal in goals], "<<><<")
    places = [described(goal.parameters) for goal in goals]
    worst_cases = [f"Worst {g.name}: {at}" for g, at in zip(goals, places, strict=True) if at]
    if worst_cases and max(map(len, places)) <= _WIDEST_CELL:
        rows = [(*_row(goal), at) for goal, at in zip(goals, places, strict=True)]
        table, worst_cases = Table((*header, "worst for"), rows, "<<><<<"), []
    values = [f"{name} = {_parameter(value)}" for name, value in design.parameters.items()]
    short = sum(map(len, values)) < 70
    notes = [", ".join(values)] if short else values
    for form in standard_forms(design.loops[0].variables.structure, design.parameters):
        terms = (f"{name} = {number(value, 6)}" for name, value in form.items())
        notes.append(f"Standard form: {', '.join(terms)}")
    if (network := design.loops[0].model.network) and network.graph.external:
        # A misspelt signal shows itself here.
        notes.append(f"External inputs: {', '.join(network.graph.external)}")
    if design.result is not None:
        notes += [f"Searched {each}" for each in clauses(design.result.coverage)]
        iterations = counted(design.result.nit, "iteration")
        effort = f"{iterations} from the best"
        if design.scenarios:
            effort = f"{counted(len(design.scenarios), 'scenario')}; {iterations} in the last round"
        notes.append(f"Effort: {counted(design.starts, 'start')}; {effort}")
    assumed = "\n".join(["Stability rests on these assumptions:", *design.assumptions])
    texts = (
        "\n".join(worst_cases),
        assumed * bool(design.assumptions),
        "\n".join(filter(None, notes)),
    )
    return Report(design.message, [table, *texts])


def _parameter(value: Any) -> str:
    if np.ndim(value) == 0:
        return number(value, 6)
    if np.size(value) > 16 or np.ndim(value) > 2:
        return f"an array of shape {np.shape(value)}"
    if np.ndim(value) == 1:
        return vector(value, 6, 16)
    return f"[{', '.join(vector(row, 6, 16) for row in value)}]"


def _row(goal: Achievement) -> tuple[str, ...]:
    limit = "maximise" if goal.maximise else "minimise"
    if goal.limit is not None:
        limit = f"{'>=' if goal.maximise else '<='} {number(goal.limit)}"
        limit += "" if goal.hard else " (soft)"
    binds = "yes" if goal.binding else "no"
    if not goal.met:
        binds = "violated" if goal.hard else f"{binds}, not met"
    value = number(goal.value, 6)
    if goal.attained is not None:
        value += f" (at {'most' if goal.maximise else 'least'} {number(goal.attained, 6)})"
    return goal.name, limit, value, _place(goal), binds


def _place(goal: Achievement) -> str:
    point = goal.worst_at
    if point is None:
        return ""
    if goal.unit == "pole":
        return f"pole {number(point.real, 4)}" + (f" ± {point.imag:.4g}j" if point.imag else "")
    forms = {"rad/s": "{} rad/s", "time": "t = {}"}
    return forms.get(goal.unit, "index {}").format(number(point, 4))
