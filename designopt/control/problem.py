"""A tuning problem as the `MaxFunction`s that `minimize` takes."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from designopt import Context, MaxFunction, Pieces, maximum
from designopt._arrays import Array, Rows
from designopt.control.barrier import Barrier
from designopt.control.checks import require_number
from designopt.control.goal import Goal, Meter, meter_of
from designopt.control.loop import Loop
from designopt.control.model import Model
from designopt.control.pole_goals import PoleMeter
from designopt.control.rational import RationalLoop
from designopt.control.variables import Variables
from designopt.problems.context import Map

# Many optima lie at infinite gain. Beyond this the slow poles are too inaccurate to go on.
STIFFEST = 1e8


class Loops:
    """The loops that one controller closes. The latest are kept, since every goal needs them."""

    def __init__(self, models: Sequence[Model], variables: Variables) -> None:
        self.models, self.variables = models, variables
        # About how many times a small plant's an evaluation costs
        self.cost = 1 + (max((model.states for model in models), default=0) / 50) ** 3
        self.doubt = ""  # the last reason why data could not show a loop to be stable
        self._map: Map = map
        self._latest: tuple[tuple[bytes, list[Loop]], ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_latest": (), "_map": map}

    @contextlib.contextmanager
    def spread_over(self, mapper: Map) -> Iterator[None]:
        """Close the loops on workers for a while."""
        self._map = mapper
        try:
            yield
        finally:
            self._map = map

    def at(self, x: Array) -> list[Loop]:
        """Return the loops at `x`."""
        key, latest = x.tobytes(), self._latest
        for known, loops in latest:
            if known == key:
                return loops
        variables, point = self.variables, x.copy()
        loops = list(self._map(lambda model: model.close(variables, point), self.models))
        for loop in loops:
            self.doubt = loop.doubt if loop.doubt and loop.model.kind == "measured" else self.doubt
        self._latest = (key, loops), *latest[:2]
        return loops

    def barrier(self, x: Array) -> Barrier | None:
        """Return the barrier at a stabilising point; None if no pole is near the boundary."""
        loops = self.at(x)
        if "barrier" not in (memo := loops[0].memo):
            barrier = Barrier(loops, self.variables.plant.omega / 10)
            memo["barrier"] = barrier if barrier.value else None
        return memo["barrier"]

    def stable(self, x: Array) -> bool:
        """Return whether all the loops are stable, with poles that round-off has not swamped."""
        return all(loop.stable and loop.stiffness < STIFFEST for loop in self.at(x))


@attrs.frozen(eq=False, slots=False)
class Term(MaxFunction):
    """One goal on one plant: ``offset + factor * (the meter's pieces)``, undefined if unstable."""

    loops: Loops
    plant: int
    meter: Meter
    name: str | None
    goal: Goal | None = None
    factor: float = 1.0
    offset: float = 0.0
    thorough: bool = True  # False while starts are raced, when nothing is reported
    push: float = 0.0  # the share of the `Barrier` that the values carry
    needs_stability: bool = True

    def pieces(self, x: Array, context: Context) -> Pieces:
        context.nfev += 1
        loop = self.loops.at(x)[self.plant]
        if self.needs_stability:
            defined = self.loops.stable(x)
        else:
            defined = isinstance(loop, RationalLoop) and loop.defined and loop.stiffness < STIFFEST
        if not defined:
            return _Undefined(x, np.array([np.inf]), context, self.name)
        return _Scaled(self, self.meter.pieces(loop, context), self.barrier(x))

    def barrier(self, x: Array) -> Barrier | None:
        """Return the barrier at a stabilising point, if it is in use."""
        return self.loops.barrier(x) if self.push else None


class _Undefined(Pieces):
    fixed = False

    def values_at(self, x: Array) -> Array:
        return self.values

    def follow(self, earlier: Pieces, rows: Rows) -> Rows:
        return np.zeros_like(rows)


class _Scaled(Pieces):
    def __init__(self, term: Term, inner: Any, barrier: Barrier | None) -> None:
        self.term, self.inner, self.barrier, self.fixed = term, inner, barrier, inner.fixed
        self.plain = term.offset + term.factor * inner.values
        super().__init__(inner.x, self._pushed(self.plain, barrier), inner.context, term.name)

    def _pushed(self, plain: Array, barrier: Barrier | None) -> Array:
        return plain if barrier is None else plain + self.term.push * barrier.value * np.abs(plain)

    def values_at(self, x: Array) -> Array:
        term = self.term
        plain = term.offset + term.factor * self.inner.values_at(x)
        return self._pushed(plain, term.barrier(x) if term.loops.stable(x) else None)

    def differentiate(self) -> Array:
        self.context.njev += 1
        gradients, barrier = self.term.factor * self.inner.jacobian(), self.barrier
        if barrier is None:
            return gradients
        push = self.term.push * np.sign(self.plain)[:, None]
        return (
            gradients * (1 + push * barrier.value) + push * self.plain[:, None] * barrier.gradient
        )

    def hessian(self, rows: Rows, weights: Array) -> Array | None:
        total = self.inner.hessian(rows, self.term.factor * weights)
        if total is None or self.barrier is None:
            return total
        # The other terms of the product rule are smaller than these by the factor `push`.
        return total + self.term.push * (weights @ np.abs(self.plain[rows])) * self.barrier.hessian

    def follow(self, earlier: Pieces, rows: Rows) -> Rows:
        assert isinstance(earlier, _Scaled)
        return self.inner.follow(earlier.inner, rows)

    def accept(self, rows: Rows) -> None:
        self.inner.accept(rows)

    def extended(self, trial: Pieces) -> Pieces:
        more = self.inner.extended(trial.inner) if isinstance(trial, _Scaled) else self.inner
        return self if more is self.inner else _Scaled(self.term, more, self.barrier)

    def refined(self) -> Pieces:
        finer = self.inner.refined() if self.term.thorough else self.inner
        return self if finer is self.inner else _Scaled(self.term, finer, self.barrier)

    def label(self, row: int) -> tuple[str | None, Any]:
        return self.name, self.inner.label(row)[1]

    def coverage(self) -> str:
        return self.inner.coverage() if self.term.thorough else ""


def joined(terms: Sequence[Term]) -> MaxFunction:
    """Return the largest of the terms."""
    return terms[0] if len(terms) == 1 else maximum(*terms)


def growth_rates(loops: Loops) -> list[Term]:
    """Return the real parts of the poles of each loop that has poles, stable or not."""
    return [
        Term(loops, i, PoleMeter(), "stability", needs_stability=False)
        for i, model in enumerate(loops.models)
        if model.kind == "rational" and (model.states or loops.variables.states)
    ]


class Problem:
    """The objectives and constraints of one call of `tune`, goal by goal and plant by plant.

    A goal with a limit is scaled so that an objective is 1, and a constraint 0, at the limit.
    """

    def __init__(self, loops: Loops, objectives: list[Goal], constraints: list[Goal]) -> None:
        _check_goals(objectives, constraints)
        self.loops = loops
        self.scaled = len(objectives) > 1 and any(goal.limit is not None for goal in objectives)
        self.objectives = [t for goal in objectives for t in self._terms(goal, self.scaled, 1.0)]
        self.constraints = [t for goal in constraints for t in self._terms(goal, True, 0.0)]

    def rank_at(self, x: Array) -> tuple[float, float]:
        """Return the violation and the objective at a stabilising point."""

        def worst(terms: list[Term]) -> float:
            values = [term.pieces(x, Context.unbounded(x.size)).value for term in terms]
            return max(values, default=0.0)

        with np.errstate(all="ignore"):
            return max(worst(self.constraints), 0.0), worst(self.objectives)

    def _terms(self, goal: Goal, scaled: bool, at_limit: float) -> list[Term]:
        models, title = self.loops.models, goal.name or goal._title()
        try:
            chosen = np.arange(len(models))[... if goal.plants is None else goal.plants].ravel()
        except IndexError:
            chosen = np.zeros(0, int)
        if not chosen.size:
            raise ValueError(
                f"plants of {title} must be positions below {len(models)}, got {goal.plants!r:.60}"
            )
        terms = []
        for i in chosen.tolist():
            meter, factor, offset = meter_of(goal, models[i]), 1.0, 0.0
            if scaled and goal.limit is not None:
                factor = 1 / (abs(goal.limit) or meter.size)
                offset = at_limit - factor * (-goal.limit if goal.maximise else goal.limit)
            several = len(models) > 1 and meter.of_plant
            name = f"{title}, {plant_name(models, i)}" if several else title
            terms.append(Term(self.loops, i, meter, name, goal, factor, offset))
            if not several:
                break
        return terms


def plant_name(models: Sequence[Model], index: int) -> str:
    """Return what reports call a plant."""
    return models[index].plant.name or f"plant {index}"


def _check_goals(objectives: list[Goal], constraints: list[Goal]) -> None:
    for what, goals in (("objectives", objectives), ("constraints", constraints)):
        for goal in goals:
            if not isinstance(goal, Goal):
                hint = "; add ()" if isinstance(goal, type) and issubclass(goal, Goal) else ""
                raise TypeError(f"{what} must be goals such as PeakGain, got {goal!r:.60}{hint}")
            if goal.limit is not None:
                require_number(goal.limit, "limit")
    if not objectives:
        raise ValueError(
            "objectives must hold at least one goal; to just meet some limits, pass those goals as "
            "the objectives"
        )
    for goal in constraints:
        if goal.limit is None:
            raise ValueError(f"a constraint needs a limit, got {type(goal).__name__} without one")
    plain = {goal.maximise for goal in objectives if goal.limit is None}
    if (
        len(objectives) > 1
        and True in plain
        and not all(goal.maximise and goal.limit is None for goal in objectives)
    ):
        raise ValueError(
            "objectives of which more is better cannot be compared with the others as they are; "
            "give each a limit, and the worst shortfall is minimised"
        )
