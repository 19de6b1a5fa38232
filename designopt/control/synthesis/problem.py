"""A tuning problem as the `MaxFunction`s that `minimize` takes."""

from collections.abc import Sequence

import numpy as np

from designopt import Context
from designopt._arrays import Array
from designopt._settings import require_between
from designopt.control.goals.goal import Goal, meter_of, opening_of, title_of
from designopt.control.goals.robust import qualified, stability_constraints
from designopt.control.loops.plant_model import PlantModel
from designopt.control.synthesis.closed_loops import ClosedLoops
from designopt.control.synthesis.terms import Term


class TuningProblem:
    """The objectives and constraints of one call of `tune`, goal by goal and plant by plant.

    A goal with a limit is scaled so that an objective is 1, and a constraint 0, at the limit.
    `origins` has the position of the given plant from which each model stems, if some are scenarios
    of an uncertain one, or if the models are only some of those `given`.
    """

    def __init__(
        self,
        loops: ClosedLoops,
        objectives: list[Goal],
        constraints: list[Goal],
        origins: Sequence[int] | None = None,
        given: int | None = None,
    ) -> None:
        _check_goals(objectives, constraints)
        self.origins = list(range(len(loops.models)) if origins is None else origins)
        self.given = given or max(self.origins) + 1
        self.loops, self.goals = loops, (objectives, constraints)
        self.scaled = len(objectives) > 1 and any(goal.limit is not None for goal in objectives)
        self.objectives = [t for goal in objectives for t in self._terms(goal, self.scaled, 1.0)]
        self.constraints = [t for goal in constraints for t in self._terms(goal, True, 0.0)]
        self.terms = [*self.objectives, *self.constraints]

    def on(self, loops: ClosedLoops, origins: Sequence[int] | None = None) -> "TuningProblem":
        """Return the same goals on other loops."""
        return TuningProblem(loops, *self.goals, origins or self.origins, self.given)

    @classmethod
    def of(
        cls, loops: ClosedLoops, objectives: list[Goal], constraints: list[Goal]
    ) -> "TuningProblem":
        """Return the problem of the user's goals, and of robust stability where that is due."""
        asked = cls(loops, objectives, constraints)  # which refuses goals that do not fit
        added = stability_constraints(loops.models, loops.variables, [*objectives, *constraints])
        return cls(loops, objectives, [*constraints, *added]) if added else asked

    def degeneracy(self, x: Array) -> str:
        """Return how an objective gets its value at `x` in a way without an optimum, if any."""
        found = (
            each.meter.degeneracy(each.loop_among(self.loops.at(x))) for each in self.objectives
        )
        return next(filter(None, found), "")

    def rank_at(self, x: Array, *, thorough: bool = False) -> tuple[float, float]:
        """Return the violation and the objective at a stabilising point."""

        def worst(terms: list[Term]) -> float:
            found = (term.pieces(x, Context.unbounded(x.size)) for term in terms)
            return max(((e.refined() if thorough else e).value for e in found), default=0.0)

        with np.errstate(all="ignore"):
            return max(worst(self.constraints), 0.0), worst(self.objectives)

    def _terms(self, goal: Goal, scaled: bool, at_limit: float) -> list[Term]:
        models, title, given = self.loops.models, title_of(goal), self.given
        try:
            chosen = np.arange(given)[... if goal.plants is None else goal.plants].ravel()
        except IndexError:
            chosen = np.zeros(0, int)
        if not chosen.size:
            raise ValueError(
                f"plants of {title} must be positions below {given}, got {goal.plants!r:.60}"
            )
        terms = []
        for i in (i for own in chosen for i, origin in enumerate(self.origins) if origin == own):
            if opening := opening_of(goal, models[i], self.loops.variables):
                self.loops.openings[opening.model] = i, opening
            meter, factor, offset = (
                meter_of(goal, opening.model if opening else models[i]),
                1.0,
                0.0,
            )
            if scaled and goal.limit is not None:
                factor = 1 / (abs(goal.limit) or meter.size)
                offset = at_limit - factor * (-goal.limit if goal.maximise else goal.limit)
            several = len(models) > 1 and meter.of_plant
            name = qualified(title, goal, meter, models[i])
            name += f", {plant_name(models, i)}" * several
            terms.append(Term(self.loops, i, meter, name, goal, factor, offset, opening=opening))
            if not several:
                break
        return terms


def plant_name(models: Sequence[PlantModel], index: int) -> str:
    """Return what reports call a plant."""
    return models[index].plant.name or f"plant {index}"


def _check_goals(objectives: list[Goal], constraints: list[Goal]) -> None:
    for what, goals in (("objectives", objectives), ("constraints", constraints)):
        for goal in goals:
            if not isinstance(goal, Goal):
                hint = "; add ()" if isinstance(goal, type) and issubclass(goal, Goal) else ""
                raise TypeError(f"{what} must be goals such as PeakGain, got {goal!r:.60}{hint}")
            if goal.limit is not None:
                require_between(goal.limit, "limit", -np.inf)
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
