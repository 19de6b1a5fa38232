"""`robust_stability`, and the margin that it returns."""

import decimal
import time
from math import inf, sqrt
from typing import Any

import attrs
import control
import numpy as np

from designopt._budget import UNLIMITED, Budget
from designopt._settings import require_between, require_instance
from designopt.control.loops.loop import Loop
from designopt.control.synthesis.preparation import prepared_loops
from designopt.control.uncertainty.family import Family
from designopt.control.uncertainty.growth import LARGEST, Growth
from designopt.control.uncertainty.proofs.claims import MOST_WORK
from designopt.control.uncertainty.proofs.prover import Prover
from designopt.control.uncertainty.uncertain import Uncertain, named
from designopt.enclosures.branch_and_bound import Reason
from designopt.enclosures.certificate import rounded
from designopt.enclosures.trace import UntraceableError
from designopt.report import Report, Table, counted, described, listing, number
from designopt.status import Halt

_GAP = 2e-4  # of the margin: how far below it the proof is tried
_MOST_COUNTEREXAMPLES = 20
# Of the work or time for proofs, the share of each that matters most, next to the margin and on the
# given ranges, and that of any other.
_MAIN_SHARE, _OTHER_SHARE = 0.4, 0.1
_SMALLEST = 1e-3  # of the margin: a bound below this says nothing
_VANISHED = 1e-5  # of its nominal value: a parameter that is this small is passing through zero


@attrs.frozen(kw_only=True, eq=False, repr=False)
class StabilityMargin:
    """How far the ranges of an uncertain plant can grow. Printing it gives a summary.

    At size k each range reaches k times as far from its nominal value, to either side, as it was
    given. A margin above 1 therefore means that the given ranges are stable.

    Attributes
    ----------
    lower : float
        The loop is proved to be stable at every size up to this. It is 0 if nothing was proved.
    upper : float
        The size at which the search found instability; inf if it found none.
    parameters : dict
        Those of that unstable loop; empty if there is none.
    message : str
        What was found, and what was proved or only searched.
    """

    lower: float
    upper: float
    parameters: dict[str, float]
    message: str
    _blocks: tuple[Table | str, ...]

    def __repr__(self) -> str:
        return f"StabilityMargin(lower={self.lower:.7g}, upper={self.upper:.7g})"

    def __str__(self) -> str:
        return Report(self.message, self._blocks).text()

    def _repr_html_(self) -> str:
        return Report(self.message, self._blocks).html()


def robust_stability(
    uncertain: Uncertain, controller: Any, *, max_time: float | None = None
) -> StabilityMargin:
    """Find by what factor the ranges can grow before some plant in them destabilises the loop.

    Any kind of plant is searched. If the function returns plain ``(num, den)`` or
    ``(A, B, C, D)``, stability is also proved up to just below the margin, with rounding accounted
    for. An end of a range stops growing where the function ceases to give a plant, as a delay
    does at zero. Unmodelled dynamics keep their size, and the loop must tolerate them.

    Parameters
    ----------
    uncertain : Uncertain
    controller : system or dict
        As for `tune`, with nothing left to tune: a design's ``controller``, or for a diagram its
        ``blocks``.
    max_time : float, optional
        In seconds. Without it, a proof that is out of reach gives up after a fixed amount of work.

    Returns
    -------
    StabilityMargin
        ``lower`` is proved to be stable, and ``parameters`` destabilise at ``upper``, both in
        multiples of the ranges. Its summary says what was proved and what was only searched.

    Examples
    --------
    >>> import control
    >>> from designopt.control import Uncertain, robust_stability
    >>> lags = Uncertain(lambda k: ([k], [1, 3, 3, 1]), {"k": (4, 6)})
    >>> margin = robust_stability(lags, control.tf(1, 1))
    >>> round(margin.lower, 3), round(margin.upper, 5), round(margin.parameters["k"], 5)
    (2.999, 3.0, 8.0)
    """
    require_instance(uncertain, "uncertain", Uncertain)
    if max_time is not None:
        require_between(max_time, "max_time", 0, inclusive=True)
    budget = UNLIMITED if max_time is None else Budget(deadline=time.time() + max_time)
    with np.errstate(all="ignore"):
        loops = prepared_loops(uncertain.at(), controller)
        if loops.variables.initial.size:
            raise ValueError(
                "controller must have nothing left to tune, got a structure with the free "
                f"parameters {listing(loops.variables.labels)}; pass design.controller or blocks"
            )
        growth = Growth(Family(uncertain, loops.models[0]), loops.variables, budget)
        nominal = growth.loop(growth.nominal)
        assert nominal is not None
        if (fault := growth.fault(nominal)) or nominal.reservation:
            return _without_margin(uncertain, fault or f"is not verified: {nominal.reservation}")
        bound, late = _LowerBound(growth, _as_given(controller, nominal.controller)), False
        try:
            growth.grow()
            if not bound.next_to_the_margin():
                growth.confirm()
                bound.further_in()
        except Halt:
            late = True
        return _margin(growth, bound, nominal, late)


def _as_given(controller: Any, realised: control.StateSpace) -> Any:
    """Return the user's own numbers, unless only a realisation says what the modes are."""
    scalar = isinstance(controller, control.TransferFunction) and controller.issiso()
    exact = scalar or isinstance(controller, control.StateSpace)
    fits = exact and (controller.noutputs, controller.ninputs) == realised.D.shape
    return controller if fits else realised


class _LowerBound:
    """The largest size that is proved to be stable, and the `obstacle` to a larger one."""

    def __init__(self, growth: Growth, controller: Any) -> None:
        self.growth, self.controller = growth, controller
        self.size, self.boxes, self.obstacle = 0.0, 0, ""
        self.refuted = inf  # the least size of a counterexample that no computed loop confirms
        self._traceable, self._spent = True, 0.0

    @property
    def _target(self) -> float:
        return min(self.growth.upper * (1 - _GAP), LARGEST)

    def next_to_the_margin(self) -> bool:
        """Return whether the margin is proved. A counterexample lowers it."""
        for _ in range(_MOST_COUNTEREXAMPLES):
            target = self._target
            if self._proves(target) or self._target == target:
                break
        if 0 < self.size < 1 < self.growth.upper:
            self._proves(1.0)
        return self.size > 0

    def further_in(self) -> None:
        """Spend what is left on smaller sizes: the given ranges first, and then by bisection."""
        failed, deadline = inf, self.growth.budget.deadline
        while self._traceable and self._spent < 1 and time.time() < deadline:
            failed = min(failed, self._target, self.refuted)
            if failed <= max(self.size * (1 + _GAP), _SMALLEST * min(self._target, 1.0)):
                return
            size = sqrt(self.size * failed) or (1.0 if failed > 1 else failed / 2)
            failed = failed if self._proves(size) else size

    def _proves(self, size: float) -> bool:
        share = _MAIN_SHARE if size in (1, self._target) else _OTHER_SHARE
        growth, now = self.growth, time.time()
        growth.budget.check_time()
        timed = growth.budget.deadline < inf
        left = growth.budget.deadline - now
        try:
            prover = Prover(growth.grown(size), growth.family.nominal, self.controller)
            attempt = prover.stability(
                work=inf if timed else share * MOST_WORK, deadline=now + share * left
            )
        except UntraceableError as refusal:
            # What cannot be traced may lie on a branch that the given ranges do not take.
            self.obstacle, self._traceable = str(refusal), size > 1
            return False
        self.boxes += attempt.boxes
        self._spent += 0.0 if timed else attempt.work / MOST_WORK
        if attempt.proved:
            self.size = size
        elif attempt.parameters is not None and growth.offer(attempt.parameters):
            growth.close_in()
        elif attempt.reason is Reason.REFUTED and attempt.parameters is not None:
            self.refuted = min(self.refuted, growth.size_of(attempt.parameters))
            self.obstacle = prover.obstacle(attempt)
        else:
            self.obstacle = self.obstacle or prover.obstacle(attempt)
        return attempt.proved


def _without_margin(uncertain: Uncertain, fault: str) -> StabilityMargin:
    nominal = dict(uncertain.nominal)
    message = f"No margin: the nominal loop, with {described(nominal)}, {fault}."
    return StabilityMargin(lower=0.0, upper=0.0, parameters=nominal, message=message, blocks=())


def _margin(growth: Growth, bound: _LowerBound, nominal: Loop, late: bool) -> StabilityMargin:
    uncertain, upper = growth.family.uncertain, growth.upper
    # A loop that round-off leaves in doubt may lie within what is proved.
    lower = min(bound.size, upper)
    parameters = {} if growth.values is None else named(uncertain, growth.values)
    doubtful, doubt = growth.reservation()
    if upper <= 1:
        verdict = "Not robustly stable."
    elif lower >= 1:
        verdict = "Robustly stable, by proof."
    else:
        undecided = late or min(doubtful, bound.refuted) <= 1
        verdict = "Undecided." if undecided else "Robustly stable, by search."
    sentences = [verdict, _finding(growth), _proof(growth, bound, lower)]
    sentences += _stops(growth)
    if late:
        sentences.append("Stopped at max_time, so the margin may be smaller.")
    if doubt:
        sentences.append(f"At {number(doubtful, 4)} times the ranges it is not verified: {doubt}.")
    reach = lower or growth.searched
    columns = [
        uncertain.ranges,
        map(number, growth.nominal),
        map(_interval, growth.given.T),
        map(_interval, growth.ends(reach).T) if reach else [""] * len(uncertain.ranges),
        [number(parameters[name]) if parameters else "" for name in uncertain.ranges],
    ]
    stable = "proved stable" if lower else "searched"
    header = "parameter", "nominal", "range", stable, "unstable at"
    assumed = nominal.assumptions()
    blocks = (
        Table(header, list(zip(*columns, strict=True)), "<><<>"),
        "\n".join(_changes_of_sign(uncertain, parameters)),
        "\n".join(["Stability rests on these assumptions:", *assumed]) * bool(assumed),
    )
    return StabilityMargin(
        lower=lower, upper=upper, parameters=parameters, message=" ".join(sentences), blocks=blocks
    )


def _finding(growth: Growth) -> str:
    if growth.values is None:
        return f"No unstable plant was found up to {number(growth.searched, 4)} times the ranges."
    loop = growth.loop(growth.values)
    assert loop is not None
    return f"At {rounded(growth.upper, digits=6)} times the ranges the loop {growth.fault(loop)}."


def _proof(growth: Growth, bound: _LowerBound, lower: float) -> str:
    searched = f"a search of {counted(growth.count, 'plant')}"
    if not lower:
        return f"This is from {searched}, and is not proved. {bound.obstacle}".rstrip()
    text = f"It is proved to be stable up to {rounded(lower, decimal.ROUND_FLOOR, 6)} times them."
    if lower < min(growth.upper * (1 - 2 * _GAP), LARGEST):
        text += f" Beyond that there is only {searched}. {bound.obstacle}"
    return text.rstrip()


def _stops(growth: Growth) -> list[str]:
    uncertain, ends = growth.family.uncertain, growth.ends(min(growth.upper, LARGEST))
    return [
        f"The range of {list(uncertain.ranges)[index]} stops at {number(ends[side, index], 4)}, "
        f"{('below', 'above')[side]} which the function gives no plant."
        for side, index in np.argwhere(ends == growth.stops)
    ]


def _changes_of_sign(uncertain: Uncertain, parameters: dict[str, float]) -> list[str]:
    return [
        f"The instability begins where {name} changes sign. If it cannot, let the function raise "
        "ValueError there, and the other ends will grow on."
        for name, value in parameters.items()
        if abs(value) < _VANISHED * abs(uncertain.nominal[name])
    ]


def _interval(ends: Any) -> str:
    return f"{number(ends[0])} to {number(ends[1])}"
