"""The entry points."""

import contextlib
import time
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from math import inf
from typing import Any, ParamSpec

import numpy as np

from designopt._budget import UNLIMITED, Budget
from designopt._settings import require_between, require_count
from designopt.control.design import Design, DesignStatus
from designopt.control.fields import listed
from designopt.control.goals.gain import PeakGain
from designopt.control.goals.goal import Goal
from designopt.control.goals.integral import IntegralGain
from designopt.control.limits import MOST_GIVEN_STARTS, require_at_most
from designopt.control.loops.plant_model import Capability
from designopt.control.records import given_start
from designopt.control.reduction import Reduction
from designopt.control.structures.controllers import (
    IDEAL_FILTER,
    FixedOrder,
    NearlyIdealPID,
    StaticGain,
)
from designopt.control.structures.variables import Variables
from designopt.control.structures.youla import Youla
from designopt.control.synthesis.candidate import Candidate
from designopt.control.synthesis.local import LocalSolver
from designopt.control.synthesis.preparation import prepared_loops
from designopt.control.synthesis.problem import TuningProblem
from designopt.control.synthesis.search import MOST_STARTS, SearchResult, interrupted
from designopt.control.synthesis.wiring import require_sound_wiring
from designopt.control.uncertainty.certification import certified, with_proofs
from designopt.control.uncertainty.conclusion import robust_design
from designopt.control.uncertainty.exchange import Exchange
from designopt.control.uncertainty.scenarios import RobustProblem
from designopt.control.uncertainty.uncertain import Uncertain, with_options
from designopt.control.verdict.judgement import judged_design, with_verdict
from designopt.control.verdict.stability import is_sound
from designopt.parallel.workers import spread
from designopt.progress import round_bar, start_bar

_FILTER_MATTERS = 2e-3  # radians of lag from the derivative's filter, where a limit binds
_SPEEDING_UP = 3.0  # by which a faster filter may in turn let the loop get faster
_MOST_FILTERS = 3  # that are tried, each faster than the last

_Arguments = ParamSpec("_Arguments")


def _leaving_a_design(function: Callable[_Arguments, Design]) -> Callable[_Arguments, Design]:
    """Give every exception a `design`, so that a handler can read it however early it came."""

    @wraps(function)
    def guarded(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> Design:
        try:
            return function(*arguments, **options)
        except BaseException as error:
            vars(error).setdefault("design", None)
            raise

    return guarded


@_leaving_a_design
def tune(
    plants: Any,
    controller: Any,
    objectives: Goal | Sequence[Goal],
    *,
    constraints: Goal | Sequence[Goal] = (),
    initial: Design | Mapping[str, Any] | None = None,
    starts: int | None = None,
    seed: int = 0,
    tol: float = 1e-7,
    max_iterations: int = 1000,
    max_time: float | None = None,
    progress: bool = False,
    workers: Any = None,
    certify: bool = False,
) -> Design:
    """Tune a controller of fixed structure for the worst case over goals and plants.

    Each start is first made stabilising, and every later iterate keeps all loops stable.

    Parameters
    ----------
    plants : system, Plant, Diagram, Uncertain, or a list of them
        A bare python-control system is a process in a negative feedback loop. `Plant` adds
        delays, or marks a generalised plant. A `Diagram` joins any number of blocks. An
        `Uncertain` stands for all the plants in its ranges.
    controller : Structure, system or dict
        Such as `PID` or `FixedOrder`. A python-control system is evaluated as it is. A diagram
        takes a dict with one of them for each `Slot`.
    objectives : Goal or list of Goal
        The worst of them is improved. Those with a ``limit`` are compared relative to it.
    constraints : Goal or list of Goal
        Each needs a ``limit``, which must hold.
    initial : Design or dict, optional
        The first start: an earlier design, its `Design.to_dict`, or values by parameter name.
        Parameters that it leaves out, and those that the structure fixes, keep the structure's
        values, and the rest are moved inside their bounds. Add ``starts=1`` to try no other start.
    starts : int, optional
        The first is `initial`, or else the structure's own. By default starts are added until the
        best value has been found again: up to 32, fewer for a large plant, and one for `Youla`.
        Unless it is 1, the optimum of the next simpler structure is a further start.
    seed : int
        The same seed gives the same design.
    tol : float
        The relative accuracy wanted in the objective.
    max_iterations : int
        For each start.
    max_time : float, optional
        In seconds, for the whole search.
    progress : bool
        Show a live bar over the starts, or over the rounds of adding scenarios.
    workers : int, concurrent.futures.Executor or map-like callable, optional
        Spreads the starts, large plants, and the search of an `Uncertain` plant's ranges. The
        design is unchanged. It pays with a large `starts`, since by default they are made a few at
        a time.
    certify : bool
        Prove stability and the peak gains, with rounding accounted for, and go on tuning after any
        counterexample. An `Uncertain` plant's function must return plain coefficients or matrices.
        A design that cannot be proved is no success, and its message says why.

    Returns
    -------
    Design
        Failure to stabilise, or to meet a constraint, is reported there and not raised.

    Raises
    ------
    ValueError, TypeError
        If sizes or time bases do not match, a size is beyond its limit, or a goal cannot be
        computed for a plant.
    BaseException
        Ctrl-C, or an error in your own goal or structure, passes through. It carries the best
        `Design` so far as its ``design`` attribute, which is None if there is none yet.

    Examples
    --------
    >>> import control
    >>> from designopt.control import PID, IntegralGain, PeakGain, Plant, tune
    >>> plants = [Plant(control.tf(gain, [4, 1]), delay=1.0) for gain in (1, 2)]
    >>> design = tune(plants, PID("PI"), IntegralGain(), constraints=PeakGain("S", limit=1.6))
    >>> design.success, [goal.name for goal in design.goals if goal.hard and goal.binding]
    (True, ['peak gain of S, plant 1'])
    """
    if starts is not None:
        require_count(starts, "starts", 1)
        require_at_most(starts, MOST_GIVEN_STARTS, "starts")
    require_count(seed, "seed", 0)
    require_between(tol, "tol", 0, 1)
    require_count(max_iterations, "max_iterations", 0)
    if max_time is not None:
        require_between(max_time, "max_time", 0, inclusive=True)
    budget = UNLIMITED if max_time is None else Budget(deadline=time.time() + max_time)
    with np.errstate(all="ignore"), contextlib.ExitStack() as stack:
        mapper = stack.enter_context(spread(workers))
        if any(isinstance(each, Uncertain) for each in listed(plants)):
            robust = RobustProblem(plants, controller, objectives, constraints)
            _start_from(initial, robust.variables)
            solver = LocalSolver(robust.nominal, budget, float(tol), int(max_iterations), is_sound)
            report = stack.enter_context(round_bar("tune")) if progress else None
            exchange = Exchange(robust, solver, int(seed), starts and int(starts), mapper, report)
            design = robust_design(exchange, certified if certify else None)
            return _well_posed(design, len(listed(plants)))
        loops = prepared_loops(plants, controller, objectives, constraints)
        models, variables = loops.models, loops.variables
        _start_from(initial, variables)
        problem = TuningProblem.of(loops, listed(objectives), listed(constraints))
        require_sound_wiring(problem)
        found = SearchResult(Candidate(variables.initial, variables.scale, (0.0, inf)), 0, 0)
        try:
            if variables.initial.size:
                if starts is None and isinstance(controller, Youla) and len(models) == 1:
                    starts = 1  # the problem is convex
                total = starts or MOST_STARTS
                bar = start_bar(total, "tune") if progress else contextlib.nullcontext()
                show = stack.enter_context(bar)
                solver = LocalSolver(problem, budget, float(tol), int(max_iterations), is_sound)
                search = Reduction(solver, int(seed), starts and int(starts), mapper, show)
                found, design = search.run()
            else:
                design = judged_design(problem, found)
            design = with_proofs(design, problem, budget.deadline) if certify else design
        except BaseException as error:
            _attach_design(error, problem, found)
            raise
    return _well_posed(design, len(models))


def _start_from(initial: Any, variables: Variables) -> None:
    if initial is not None:
        named = initial.parameters if isinstance(initial, Design) else initial
        variables.given = given_start(variables, named)


def _well_posed(design: Design, plants: int) -> Design:
    """Return the design, unless a loop around one of the given plants is ill-posed."""
    for loop in design.loops[:plants]:
        if not loop.well_posed and np.isfinite(loop.packed).all():
            raise ValueError(f"{loop.ill_posed_loop()}; change the controller's fixed direct gain")
    return design


def _attach_design(error: BaseException, problem: TuningProblem, found: SearchResult) -> None:
    """Leave the best design so far on an exception, which passes on whatever happens here."""
    found = interrupted(error) or found
    with contextlib.suppress(Exception):
        error.design = judged_design(problem, found, error)  # type: ignore[attr-defined]


@_leaving_a_design
def tune_hinf(plant: Any, nmeas: int, ncon: int, order: int = 0, **options: Any) -> Design:
    """Minimise the H-infinity norm of ``plant.lft(K)`` over controllers of a given order.

    Unlike `control.hinfsyn` it needs no slycot and no rank conditions, and works in discrete time.

    Parameters
    ----------
    plant : system, Uncertain, or a list of them
        The generalised plant. A list means the worst case over all.
    nmeas, ncon : int
        How many of the last outputs are measurements, and of the last inputs controls.
    order : int
        The controller's number of states; 0 gives a static gain.
    **options
        As for `tune`, except that ``tol`` is 1e-4: many optima lie at infinite gain, where
        further digits only make the gains larger.

    Returns
    -------
    Design

    References
    ----------
    P. Apkarian and D. Noll, "Nonsmooth H-infinity synthesis", IEEE Transactions on Automatic
    Control 51 (2006), for the problem and its treatment by local optimisation.

    Examples
    --------
    >>> import control
    >>> from designopt.control import tune_hinf
    >>> plant = control.ss(-1, [[1, 1]], [[1], [0], [1]], [[0, 0], [0, 1], [0, 0]])
    >>> design = tune_hinf(plant, 1, 1)
    >>> round(design.value, 4), design.parameters["gain"].round(1)
    (0.7071, array([[-1.]]))
    """
    structure = FixedOrder(order)
    plants = [with_options(each, nmeas=nmeas, ncon=ncon) for each in listed(plant)]
    options.setdefault("tol", 1e-4)
    return tune(plants, structure if order else StaticGain(), PeakGain(), **options)


@_leaving_a_design
def tune_pid(
    plant: Any,
    kind: str = "PI",
    *,
    max_sensitivity: float = 1.4,
    delay: Any = 0.0,
    unstable_poles: int = 0,
    filter_time: float | None = None,
    **options: Any,
) -> Design:
    """Find the PI or PID controller of largest integral gain whose loop is robust enough.

    Parameters
    ----------
    plant : system, Plant, Uncertain, or a list of them
        The process, as a model or as frequency-response data. A list means all of them.
    kind : {"PI", "PID", "I"}
        The terms of kp + ki / s + kd s; see `PID`.
    max_sensitivity : float
        The limit on the peak of |S|; 1.2 is cautious and 2 aggressive.
    delay, unstable_poles
        As for `Plant`.
    filter_time : float, optional
        The time constant ``tf`` of the derivative's filter. The default is so short, a thousandth
        of the loop's own time, that the design is that of an ideal PID. Give the real one.
    **options
        As for `tune`; ``constraints`` are added to the limit on S.

    Returns
    -------
    Design
        Its `value` is the size of the integral gain.

    References
    ----------
    K. J. Åström, H. Panagopoulos and T. Hägglund, "Design of PI controllers based on non-convex
    optimization", Automatica 34 (1998).

    Examples
    --------
    >>> import control
    >>> from designopt.control import tune_pid
    >>> design = tune_pid(control.tf(1, [1, 3, 3, 1]), "PI", max_sensitivity=2.0, delay=15)
    >>> {name: round(gain, 3) for name, gain in design.parameters.items()}
    {'kp': 0.266, 'ki': 0.048}
    """
    kind = kind.upper() if isinstance(kind, str) else kind
    structure = NearlyIdealPID(kind, fixed={} if filter_time is None else {"tf": filter_time})
    if filter_time is not None and kind != "PID":
        raise ValueError(f"filter_time is for the derivative of a PID, got kind={kind!r}")
    if "I" not in kind:
        raise ValueError(
            f"kind must be PI, PID or I to have an integral gain, got {kind!r}; "
            f"use tune(plant, PID({kind!r}), ...) with another objective"
        )
    require_between(max_sensitivity, "max_sensitivity", 1)
    given = {"delay": delay} if np.any(np.not_equal(delay, 0)) else {}
    given |= {"unstable_poles": unstable_poles} if unstable_poles else {}
    plants = [with_options(each, **given) for each in listed(plant)]
    limits = [PeakGain("S", limit=max_sensitivity), *listed(options.pop("constraints", ()))]
    began = time.time()
    design = tune(plants, structure, IntegralGain(), constraints=limits, **options)
    if kind != "PID" or filter_time is not None:
        return design
    # A derivative can take the loop far beyond the frequency that the plant suggested.
    for attempt in range(_MOST_FILTERS):
        fastest = _working_frequency(design) if design.success else 0.0
        if fastest * design.parameters["tf"] <= _FILTER_MATTERS:
            break
        if attempt and _limited_by_filter(design):
            break
        rest = dict(options)
        if options.get("max_time") is not None:
            rest["max_time"] = max(began + options["max_time"] - time.time(), 1e-9)
        structure = NearlyIdealPID(kind, fixed={"tf": IDEAL_FILTER / (_SPEEDING_UP * fastest)})
        try:
            again = tune(plants, structure, IntegralGain(), constraints=limits, **rest)
        except BaseException as error:
            message = f"Interrupted by {type(error).__name__}; this is the best design so far."
            vars(error)["design"] = with_verdict(design, DesignStatus.INTERRUPTED, message)
            raise
        if not again.success and again.status is not DesignStatus.UNBOUNDED:
            break
        design = again
    if design.stable and _limited_by_filter(design):
        message = (
            "Unbounded: the plant has so little lag that only the derivative's filter limits the "
            "gains. Give filter_time, limit the control effort, or model the delay or fast lags."
        )
        return with_verdict(design, DesignStatus.UNBOUNDED, message)
    return design


def _working_frequency(design: Design) -> float:
    """Return the highest crossover, or the lowest frequency at which a limit binds if higher."""
    peaks = [goal.worst_at for goal in design.goals[1:] if goal.unit == "rad/s" and goal.binding]
    found = [min((each for each in peaks if each < inf), default=0.0)]
    for loop in design.loops:
        omega = loop.frequencies()
        with np.errstate(all="ignore"):
            found.append(omega[np.abs(loop.open_loop(omega)).max(axis=(1, 2)) > 1].max(initial=0))
    return float(max(found))


def _limited_by_filter(design: Design) -> bool:
    """Whether every loop still has a gain above one near the corner of the derivative's filter."""
    omega = np.array([0.1 / design.parameters["tf"]])
    return all(
        not loop.dt
        and loop.model.offers(Capability.STATE_SPACE)
        and np.abs(loop.open_loop(omega)).max() > 1
        for loop in design.loops
    )
