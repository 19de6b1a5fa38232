"""Tuning on less than the whole problem: on the plants that can bind, and on stand-ins for them.

The verdict always judges the whole problem. Whatever it finds that the search has not seen joins
the search, which goes on from there. So a shortcut can cost time, and never a false success.
"""

import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from math import inf

import attrs
import numpy as np

from designopt import Context
from designopt._arrays import Array
from designopt.control.design import Design, DesignStatus
from designopt.control.goals.goal import ValuesMeter
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant_model import PlantModel
from designopt.control.synthesis.candidate import Candidate, remember
from designopt.control.synthesis.closed_loops import ClosedLoops
from designopt.control.synthesis.local import LocalSolver
from designopt.control.synthesis.nesting import nested_search
from designopt.control.synthesis.problem import TuningProblem
from designopt.control.synthesis.search import SearchResult, resumed
from designopt.control.synthesis.starts import starts_for
from designopt.control.verdict.judgement import judged_design, with_verdict
from designopt.parallel.workers import Map
from designopt.report import listing

_MANY_PLANTS = 12  # fewer are soon all among those that have been tried
_FIRST_PLANTS = 3
_FEWEST_ADDED = 3  # for one goal in one round; later half as many as there are, so rounds are few
_CLOSE = 0.01  # after a rough run, a plant or a peak with no more room than this may yet bind
_REACH = 2.0  # times the worst excess: how far the next run may move any plant's goals
_ROUGHLY = 5e-3  # the excess that such a run leaves open
_EXACTLY = 5e-7  # the same for a final run; the verdict allows twice that
_INFEASIBLE_GAP = 1e-2  # a run that misses its constraints has little to gain from being exact
_ROOM = 1e-3  # under a limit that the search had reached; more shows a stand-in to be too harsh
_MOST_REFINEMENTS = 5  # of the stand-ins, before they are given up


class Reduction:
    """The search of one call of `tune`, and the verdict on its result.

    Attributes
    ----------
    chosen : set of int
        The positions of the plants that are tuned on.
    keeping : list of ndarray, or None
        For each plant, the frequencies at which its stand-in must be exact; None if there are none.
    """

    def __init__(
        self,
        solver: LocalSolver,
        seed: int,
        starts: int | None,
        mapper: Map,
        show: Callable[[float, float], None] | None,
    ) -> None:
        self.solver, self.whole = solver, solver.problem
        self.seed, self.starts, self.mapper, self.show = seed, starts, mapper, show
        self.count = len(self.whole.loops.models)
        self.chosen = set(range(self.count))
        # Each goal keeps its first plant, and the starts are drawn to suit the first of all.
        self._firsts = {0, *{id(t.goal): t.plant for t in reversed(self.whole.terms)}.values()}
        if self.count >= _MANY_PLANTS:
            spread = np.linspace(0, self.count - 1, _FIRST_PLANTS).astype(int).tolist()
            self.chosen = self._firsts | set(spread)
        # A user's goal may ask a loop for anything, so it gets the real one.
        own = any(isinstance(term.meter, ValuesMeter) for term in self.whole.terms)
        self.keeping = None if own else [np.zeros(0)] * self.count
        self._stand_ins: dict[int, PlantModel] = {}
        self._held: list[Candidate] = []  # what an exception or the deadline must not lose

    def run(self) -> tuple[SearchResult, Design]:
        """Return the best controller for the whole problem, and its verdict."""
        try:
            return self._rounds()
        except BaseException as error:
            remember(error, *self._held)
            raise

    def _rounds(self) -> tuple[SearchResult, Design]:
        if len(self.chosen) < self.count:
            self._choose_plants()
        found: SearchResult | None = None
        refinements = 0
        while True:
            solver = self._solver()
            found = self._searched(solver, found)
            self._held = [found.best]
            design = judged_design(self.whole, found)
            costs, gap = _costs(self.whole, design), max(solver.tol, _EXACTLY)
            provisional = any(model.provisional for model in solver.problem.loops.models)
            worse = found.best.stable and self._add_plants(design, costs, gap)
            if not worse and not provisional:
                return found, design
            if not worse and design.success and self._borne_out(solver.problem, found, costs, gap):
                return found, design
            if self._late:
                return found, _cut_short(design)
            if worse:
                continue
            refinements += 1
            if refinements > _MOST_REFINEMENTS or not self._refine(found, design):
                # Not even a failure is blamed on a plant until the real one has been tried.
                self.keeping = None
                found = found if design.stable and not found.best.rank[0] else None

    @property
    def _late(self) -> bool:
        return time.time() >= self.solver.budget.deadline

    def _problem(self, positions: Iterable[int]) -> TuningProblem:
        """Return the problem of some of the plants, or of their stand-ins if the goals allow."""
        whole, order = self.whole, sorted(positions)
        real = [whole.loops.models[i] for i in order]
        if self.keeping is not None:
            for i in set(order) - self._stand_ins.keys():
                self._stand_ins[i] = whole.loops.models[i].stand_in(self.keeping[i])
            models = [self._stand_ins[i] for i in order]
            try:
                if models != real:
                    return whole.on(ClosedLoops(models, whole.loops.variables), order)
            except ValueError:
                self.keeping = None  # a goal needs what they lack
        if len(order) == self.count:
            return whole
        return whole.on(ClosedLoops(real, whole.loops.variables), order)

    def _solver(self) -> LocalSolver:
        opinion = partial(_unless_provisional, self.solver.second_opinion)
        return attrs.evolve(self.solver, problem=self._problem(self.chosen), second_opinion=opinion)

    def _searched(self, solver: LocalSolver, last: SearchResult | None) -> SearchResult:
        """Go on from the last result, and race the starts unless that changes little."""
        with solver.problem.loops.spread_over(self.mapper):
            near, little = None, False
            if last is not None:
                near, little = resumed(solver, self.seed, last)
            if near is not None and (little or self._late):
                return near
            raced = nested_search(solver, self.seed, self.starts, self.mapper, self.show)
            if raced.late and near is None and self._held:
                near, _ = resumed(solver, self.seed, attrs.evolve(raced, best=self._held[0]))
        if near is None or raced.best.rank <= near.best.rank:
            return raced
        return attrs.evolve(raced, best=near.best, agreeing=1)

    def _choose_plants(self) -> None:
        """Alternate rough runs from one start with quick looks at the plants that may yet bind."""
        watched, best = self._problem(range(self.count)), None
        while len(self.chosen) < self.count and not self._late:
            solver = self._solver()
            loops = solver.problem.loops
            if best is None or best.unbounded or not loops.stable(best.x):
                start = starts_for(loops, self.seed, solver.budget).make(0)
            else:
                start = Candidate(best.x, best.scale, (0.0, inf))
            if not (best := solver.screen(start, None) if start.stable else start).stable:
                return
            self._held = [best]
            with watched.loops.spread_over(self.mapper):
                closed = watched.loops.at(best.x)
            if not watched.loops.stable(best.x):
                if self._add_unstable(watched, closed):
                    continue
                return
            costs = [t.pieces(best.x, Context.unbounded(best.x.size)).value for t in watched.terms]
            excess, _ = self._excess(watched, np.array(costs), _ROUGHLY, _ROUGHLY)
            if not excess.max() > _ROUGHLY:
                if not best.rank[0] and best.result is not None and not best.unbounded:
                    self.chosen = self._firsts | (self.chosen - _idle(watched, excess, _CLOSE))
                self._add_worst(watched, excess, -_CLOSE)
                return
            if not self._add_worst(watched, excess, -_CLOSE):
                return
            if not best.rank[0]:
                idle = _idle(watched, excess, _CLOSE + _REACH * excess.max()) - self.chosen
                watched = self._problem(set(watched.origins) - idle) if idle else watched

    def _add_plants(self, design: Design, costs: Array, gap: float) -> bool:
        """Choose the worst plants that a verdict shows. Return whether it shows any."""
        if len(self.chosen) == self.count:
            return False
        if self._add_unstable(self.whole, design.loops):
            return True
        excess, bars = self._excess(self.whole, costs, gap, _EXACTLY)
        return bool((excess > bars).any()) and self._add_worst(self.whole, excess - bars, 0.0)

    def _excess(
        self, problem: TuningProblem, costs: Array, gap: float, tolerated: float
    ) -> tuple[Array, Array]:
        """Return by what share each term is worse than on the chosen plants, and what counts."""
        known = np.array([problem.origins[term.plant] in self.chosen for term in problem.terms])
        hard = np.arange(len(costs)) >= len(problem.objectives)
        costs = np.where(np.isnan(costs), inf, costs)
        value, violation = (costs[known & side].max(initial=-inf) for side in (~hard, hard))
        if violation > tolerated:
            excess, tolerated = np.where(hard, costs / violation - 1, -inf), _INFEASIBLE_GAP
        else:
            excess = np.where(hard, costs, (costs - value) / (abs(value) or 1.0))
        return np.where(np.isnan(excess), -inf, excess), np.where(hard, tolerated, gap)

    @property
    def _most_added(self) -> int:
        return max(_FEWEST_ADDED, len(self.chosen) // 2)

    def _add_worst(self, problem: TuningProblem, excess: Array, least: float) -> bool:
        """Choose for each goal the plants of greatest excess, of those above the `least`."""
        wanted: dict[int, list[int]] = {}
        for k in np.argsort(-excess, kind="stable").tolist():
            term = problem.terms[k]
            if excess[k] > least and (plant := problem.origins[term.plant]) not in self.chosen:
                wanted.setdefault(id(term.goal), []).append(plant)
        return self._added([plant for own in wanted.values() for plant in own[: self._most_added]])

    def _add_unstable(self, problem: TuningProblem, loops: Sequence[Loop]) -> bool:
        """Choose some of the plants whose loops are not stable; nothing tells them apart."""
        unstable = {i for i, loop in enumerate(loops) if not loop.stable}
        unstable |= {t.plant for t in problem.terms if t.opening and not t.loop_among(loops).stable}
        new = sorted({problem.origins[i] for i in unstable} - self.chosen)
        return self._added(new[:: 1 + len(new) // (self._most_added + 1)])

    def _added(self, plants: list[int]) -> bool:
        self.chosen.update(plants)
        if plants and 2 * len(self.chosen) > self.count:
            self.chosen = set(range(self.count))  # the rest would save less than a round costs
        return bool(plants)

    def _borne_out(
        self, problem: TuningProblem, found: SearchResult, costs: Array, gap: float
    ) -> bool:
        """Whether the real plants give the search's value, and are held by the same limits."""
        x, count = found.best.x, len(self.whole.objectives)
        seen, worst = found.best.rank[1], costs[:count].max()
        gap = max(gap, *(term.meter.accuracy for term in self.whole.objectives))
        if not abs(worst - seen) <= gap * abs(seen) + found.negligible:
            return False
        pairs = zip(self.whole.constraints, costs[count:], strict=True)
        real = {(id(term.goal), term.plant): cost for term, cost in pairs}
        for term in (each for each in problem.constraints if each.meter.of_plant):
            binds = term.pieces(x, Context.unbounded(x.size)).value > -_EXACTLY
            room = -real.get((id(term.goal), problem.origins[term.plant]), 0.0)
            if binds and room > _ROOM + term.meter.accuracy:
                return False
        return True

    def _refine(self, found: SearchResult, design: Design) -> bool:
        """Make the stand-ins exact around the real loops' peaks. Return whether any has changed."""
        missed = design.success or design.status in (
            DesignStatus.INFEASIBLE,
            DesignStatus.UNVERIFIED,
        )
        if self.keeping is None or not (design.stable and missed) or found.best.rank[0]:
            return False
        changed, loops = False, design.loops
        for term in self.whole.terms:
            model, own = loops[term.plant].model, self.keeping[term.plant]
            if term.plant in self.chosen and term.meter.of_plant and model.frequencies is not None:
                pieces = term.meter.pieces(
                    term.loop_among(loops), Context.unbounded(loops[0].x.size)
                )
                high = np.flatnonzero(pieces.values >= pieces.value - _CLOSE * abs(pieces.value))
                places = [pieces.label(row)[1] for row in high.tolist()]
                omega = np.array([each for each in places if isinstance(each, float)])
                self.keeping[term.plant] = more = np.union1d(own, omega)
                if len(more) > len(own):
                    changed = True
                    self._stand_ins.pop(term.plant, None)
        return changed


def _unless_provisional(second_opinion: Callable[[Loop], bool], loop: Loop) -> bool:
    return loop.model.provisional or second_opinion(loop)


def _costs(problem: TuningProblem, design: Design) -> Array:
    """Return each term's value in a verdict, as the solver sees it."""
    pairs = zip(problem.terms, design.goals, strict=True)
    costs = [t.offset + t.factor * (-g.value if g.maximise else g.value) for t, g in pairs]
    # A constraint can be missed in ways that its value does not show.
    least = [2 * _EXACTLY if goal.hard and not goal.met else -inf for goal in design.goals]
    return np.maximum(costs, least)


def _cut_short(design: Design) -> Design:
    """Return the verdict on a controller that the search had no time to put right."""
    if design.status is DesignStatus.MAX_TIME or "max_time" in design.message:
        return design
    if not design.stable:
        return with_verdict(design, design.status, f"{design.message} Raise max_time.")
    message = "Stopped at max_time before converging; this is the best controller so far."
    if unmet := [goal.name for goal in design.goals if goal.hard and not goal.met]:
        message = f"Constraints not met: {listing(unmet)}. Raise max_time."
    return with_verdict(design, DesignStatus.MAX_TIME, message)


def _idle(problem: TuningProblem, excess: Array, room: float) -> set[int]:
    """Return the plants on which there are goals, and none comes within `room` of binding."""
    plants = np.array([problem.origins[term.plant] for term in problem.terms])
    return set(plants.tolist()) - set(plants[excess > -room].tolist())
