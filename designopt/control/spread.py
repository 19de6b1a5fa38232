"""A design for uncertain plants as it is drawn: the nominal loops, the spread, the worst cases."""

from typing import Any

import attrs

from designopt._plotting import plain
from designopt.control.design import Achievement, Design
from designopt.control.loops.kinds import close
from designopt.control.synthesis.closed_loops import ClosedLoops
from designopt.control.synthesis.problem import plant_name
from designopt.control.synthesis.terms import Term

SPREAD = "spread"
_PLANTS = 16  # inside the ranges, and as many corners at most: enough to show the band they fill
_WORST_COLOURS = "C3", "C1", "C4", "C5"


@attrs.frozen(kw_only=True, eq=False, repr=False)
class SpreadDesign(Design):
    """A design with more `loops`, and with a label for each that is a worst case to point out."""

    every_term: list[Term]
    worst: dict[int, str]

    def focused(self, group: list[tuple[Term, Achievement]]) -> "SpreadDesign":
        """Return the design with only one goal's worst cases pointed out."""
        worst = {term.plant: "worst case" for term, goal in group if goal.parameters}
        return attrs.evolve(self, worst=worst)

    def widened(self, group: list[tuple[Term, Achievement]]) -> list[tuple[Term, Achievement]]:
        """Add a goal's terms on the other loops. They carry the worst case of their plant."""
        origins, goal = self._problem.origins, group[0][0].goal
        reached = {each.plant: each for _, each in group}
        others = {t.plant: t for t in self.every_term if t.goal is goal}
        for term, _ in group:
            others.pop(term.plant, None)
        return [*group, *((term, reached[origins[k]]) for k, term in others.items())]

    def styles(self, index: int) -> list[dict[str, Any]]:
        """Return how to draw a loop. A nominal one may be a worst case too."""
        origins, families = self._problem.origins, self._families
        plant, several = origins[index], max(origins) > 0
        colour, found = f"C{plant}", []
        if index in self.worst:
            label = self.worst[index]
            rank = list(dict.fromkeys(self.worst.values())).index(label)
            own = "k" if several else _WORST_COLOURS[rank % len(_WORST_COLOURS)]
            found.append({"color": own, "label": plain(label), "linewidth": 1.3, "zorder": 3})
        if index == plant:
            name = plant_name(self._problem.loops.models, plant)
            if plant in families:
                name = f"{families[plant].label}, nominal" if several else "nominal"
            found.append({"color": colour, "label": plain(name), "linewidth": 2.2, "zorder": 2})
        faint = {"color": colour, "label": SPREAD, "linewidth": 0.7, "alpha": 0.3, "zorder": 1.5}
        return found or [faint]


def with_spread(design: Design) -> Design:
    """Return a design with loops from all over the ranges, if it has any."""
    if not design._families:
        return design
    problem, first = design._problem, design.loops[0]
    loops, origins = list(design.loops), list(problem.origins)
    for plant, family in design._families.items():
        for point in family.spread(_PLANTS):
            if (loop := close(family.model(point), first.variables, first.x)).stable:
                loops.append(loop)
                origins.append(plant)
    wide = problem.on(ClosedLoops([each.model for each in loops], problem.loops.variables), origins)
    every_term, wide.terms = wide.terms, problem.terms
    worst: dict[int, str] = {}
    for term, goal in zip(problem.terms, design.goals, strict=True):
        if goal.parameters:
            worst.setdefault(term.plant, f"worst {goal.name}")
    fields = {str(each.alias): getattr(design, each.name) for each in attrs.fields(Design)}
    fields |= {"loops": tuple(loops), "problem": wide}
    return SpreadDesign(every_term=every_term, worst=worst, **fields)
