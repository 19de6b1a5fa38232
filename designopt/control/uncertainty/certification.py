"""``tune(..., certify=True)``: the proofs of a design, and more tuning after a counterexample."""

import decimal
from collections.abc import Mapping
from math import inf
from typing import Any

import attrs
import control
import numpy as np

from designopt._arrays import EPS
from designopt.control.design import Achievement, Design, DesignStatus
from designopt.control.goals.gain_meter import GainMeter
from designopt.control.goals.goal import meter_of
from designopt.control.loops.kinds import close
from designopt.control.loops.plant_model import PlantModel
from designopt.control.synthesis.problem import TuningProblem, plant_name
from designopt.control.synthesis.terms import Term
from designopt.control.uncertainty.conclusion import concluded
from designopt.control.uncertainty.exchange import Exchange, Trial
from designopt.control.uncertainty.family import Family, as_points
from designopt.control.uncertainty.proofs.claims import MOST_WORK, Attempt
from designopt.control.uncertainty.proofs.prover import Prover
from designopt.control.uncertainty.scenarios import Scenario
from designopt.control.uncertainty.uncertain import Uncertain
from designopt.control.verdict.judgement import with_verdict
from designopt.control.verdict.stability import is_sound
from designopt.enclosures.branch_and_bound import Reason
from designopt.enclosures.certificate import rounded
from designopt.enclosures.trace import UntraceableError
from designopt.report import described, listing

_GAP = 1e-4  # the share by which a proved bound exceeds the worst gain that was found
_SLACK = 1e-6  # the share by which the verdict lets a limit be missed, and so must the proof
_LEAST = 1e-100  # a bound for a gain of zero, whose square is still a double
_MOST_ROUNDS = 20  # of proofs, each with new counterexamples
_UNFINISHED = DesignStatus.STALLED, DesignStatus.MAX_ITERATIONS
# A `Plant` with any other option set is more than its system.
_PLAIN_FIELDS = "system", "nmeas", "ncon", "name"


def certified(exchange: Exchange, trial: Trial) -> Design:
    """Put the result of the rounds to the proof, and go on from each counterexample."""
    robust, rounds = exchange.problem, 0
    while True:
        design = concluded(robust, trial, proving=True)
        if not _worth_proving(design):
            return _unproved(concluded(robust, trial))
        proofs = _Proofs(design, robust.nominal, robust.families, exchange.budget.deadline)
        if not proofs.counterexamples or (rounds := rounds + 1) > _MOST_ROUNDS:
            return proofs.verdict()
        # A search had passed the best controller so far, and the proof has now refuted that.
        exchange.best = None
        if trial.found.best.x.size:
            trial = exchange.resume(trial, proofs.counterexamples)
        else:
            exchange.scenarios += proofs.counterexamples
            trial = exchange.run(trial.found)


def with_proofs(design: Design, problem: TuningProblem, deadline: float) -> Design:
    """Return a design for plants without uncertain parameters, with what can be proved of it."""
    if not _worth_proving(design):
        return _unproved(design)
    return _Proofs(design, problem, {}, deadline).verdict()


def _worth_proving(design: Design) -> bool:
    sound = design.stable and all(goal.met for goal in design.goals if goal.hard)
    return sound and (design.success or design.status in _UNFINISHED)


def _unproved(design: Design) -> Design:
    return with_verdict(design, design.status, f"{design.message} Nothing was proved.")


class _Proofs:
    """The proofs of one design: stability around each plant, and then each peak gain.

    Attributes
    ----------
    counterexamples : list of Scenario
        Plants that refute the design, as their computed loops confirm.
    """

    def __init__(
        self,
        design: Design,
        problem: TuningProblem,
        families: Mapping[int, Family],
        deadline: float,
    ) -> None:
        self.design, self.problem, self.families = design, problem, families
        self.counterexamples: list[Scenario] = []
        self._effort = {"work": MOST_WORK if deadline == inf else inf, "deadline": deadline}
        self._provers: dict[int, Prover] = {}  # of the plants whose loops are proved stable
        self._bounds: dict[int, float] = {}  # by the goal's position
        self._obstacles: list[str] = []
        self._late = self._unstable = False
        for plant in range(len(problem.loops.models)):
            self._prove_stability(plant)
        if not self.counterexamples:
            for index, term in enumerate(problem.terms):
                if type(term.meter) is GainMeter and term.plant in self._provers:
                    self._prove_gain(index, term, term.meter)

    def _stability_of(self, plant: int) -> str:
        models, family = self.problem.loops.models, self.families.get(plant)
        label = plant_name(models, plant) if family is None else family.label
        return f"stability around {label}" if models[1:] else "stability"

    def _prove_stability(self, plant: int) -> None:
        model, family = self.problem.loops.models[plant], self.families.get(plant)
        try:
            uncertain = _as_uncertain(model) if family is None else family.uncertain
            prover = Prover(uncertain, model, self.design.controller)
            attempt = prover.stability(**self._effort)
        except UntraceableError as refusal:
            self._obstacles.append(f"Not proved: {self._stability_of(plant)}. {refusal}")
            return
        if attempt.proved:
            self._provers[plant] = prover
        else:
            self._failed(self._stability_of(plant), plant, prover, attempt)

    def _prove_gain(self, index: int, term: Term, meter: GainMeter) -> None:
        goal, prover = self.design.goals[index], self._provers[term.plant]
        assert goal.plant == term.plant
        bound = _bound(goal)
        gain = max(1 / bound * (1 - EPS) if meter.reciprocal else bound, _LEAST)
        try:
            attempt = prover.gain(meter, gain, **self._effort)
        except UntraceableError as refusal:
            self._obstacles.append(f"Not proved: {goal.name}. {refusal}")
            return
        if attempt.proved:
            self._bounds[index] = min(bound, 1 / _LEAST) if meter.reciprocal else gain
        else:
            self._failed(goal.name, term.plant, prover, attempt, term, bound)

    def _failed(
        self,
        what: str,
        plant: int,
        prover: Prover,
        attempt: Attempt,
        term: Term | None = None,
        bound: float = inf,
    ) -> None:
        self._late |= attempt.reason is Reason.MAX_TIME
        why, family = prover.obstacle(attempt), self.families.get(plant)
        if family is not None and attempt.parameters is not None:
            exact = family.point(attempt.parameters)
            # A proof that is merely blocked ends in a box that may be all but at an end.
            points = as_points(np.array([exact])) + [exact] * (attempt.reason is Reason.REFUTED)
            refuting = (each for each in points if self._refutes(family.model(each), term, bound))
            if (point := next(refuting, None)) is not None:
                self.counterexamples.append(Scenario(plant, point))
                why = f"It fails at {described(family.parameters(point), 7)}."
                self._unstable = self._unstable or term is None
        self._obstacles.append(f"Not proved: {what}. {why}")

    def _refutes(self, model: PlantModel, term: Term | None, bound: float) -> bool:
        """Return whether the computed loop around a plant is unstable, or passes a bound."""
        own = self.design.loops[0]
        loop = close(model, own.variables, own.x)
        if not (loop.stable and is_sound(loop)):
            return term is None  # a gain is tried once stability is proved, so this is round-off
        if term is None or term.goal is None:
            return False
        badness = meter_of(term.goal, model).verified(loop)[0]
        return badness > (-bound if term.goal.maximise else bound) - _SLACK / 10 * bound

    def verdict(self) -> Design:
        """Return the design with its bounds, and a message that says what they cover."""
        design, bounds = self.design, self._bounds
        goals = [attrs.evolve(goal, bound=bounds.get(k)) for k, goal in enumerate(design.goals)]
        proved = [self._stability_of(plant) for plant in self._provers]
        proved += [_inequality(goal) for goal in goals if goal.bound is not None]
        searched = [
            goal.name
            for goal, term in zip(goals, self.problem.terms, strict=True)
            if goal.bound is None and term.meter.of_plant
        ]
        scope = " for all parameters in the ranges" * bool(self.families)
        status, sentences = design.status, [design.message]
        if self._obstacles:
            status = DesignStatus.MAX_TIME if self._late else DesignStatus.UNVERIFIED
            sentences = [*self._obstacles]
        if self.counterexamples:
            sentences.append(f"Such plants were still turning up after {_MOST_ROUNDS} proofs.")
        sentences += [f"Proved{scope}: {'; '.join(proved)}."] * bool(proved)
        sentences += [f"Only searched: {listing(searched)}."] * bool(searched)
        if self._obstacles and not self.counterexamples:
            sentences.append(f"Without certify the verdict would be: {design.message}")
        stable = not self._unstable
        design = attrs.evolve(
            design, goals=tuple(goals), certified=not self._obstacles, stable=stable
        )
        return with_verdict(design, status, " ".join(sentences))


def _bound(goal: Achievement) -> float:
    """Return what to prove: a little beyond the value, but a limit that is met if that is less."""
    sign = -1 if goal.maximise else 1
    candidates = [goal.value * (1 + sign * _GAP)]
    if goal.limit is not None and goal.met and goal.limit > 0:
        binding = abs(goal.value - goal.limit) <= _SLACK * goal.limit
        candidates.append(goal.limit * (1 + sign * _SLACK * binding))
    return max(candidates) if goal.maximise else min(candidates)


def _inequality(goal: Achievement) -> str:
    assert goal.bound is not None
    sign, rounding = (">=", decimal.ROUND_FLOOR) if goal.maximise else ("<=", decimal.ROUND_CEILING)
    return f"{goal.name} {sign} {rounded(goal.bound, rounding, 7)}"


def _as_uncertain(model: PlantModel) -> Uncertain:
    """Return a rational plant as a function of a parameter that has no range."""
    plant, system = model.plant, model.plant.system
    options = (each.name for each in attrs.fields(type(plant)) if each.name not in _PLAIN_FIELDS)
    values = [each for name in options if (each := getattr(plant, name)) is not None]
    plain = all(isinstance(each, int | np.ndarray) and not np.any(each) for each in values)
    given: tuple[Any, ...] = ()
    if isinstance(system, control.StateSpace):
        given = system.A, system.B, system.C, system.D
    elif isinstance(system, control.TransferFunction):
        given = system.num, system.den
    if model.network is not None or not plain or not given:
        raise UntraceableError(
            "A proof needs a plain rational plant: no diagram, delay, data or unmodelled dynamics."
        )
    return Uncertain(lambda _: given, {"_": (0.0, 0.0)})
