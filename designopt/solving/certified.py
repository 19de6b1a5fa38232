"""`minimize(certify=True)`: solve, try to prove, feed back what the search missed, and repeat."""

import contextlib
from math import inf
from typing import Any

import attrs
import numpy as np

from designopt.enclosures.branch_and_bound import Reason
from designopt.enclosures.certificate import MOST_BOXES, Certificate, Proof, bracket, rounded
from designopt.report import counted, joined_clauses, number
from designopt.result import Result, Specification, excess_of
from designopt.solving.run import Options
from designopt.solving.solve import solve, start_of
from designopt.solving.strengthened import Requirement, Strengthened, renewed
from designopt.status import Halt, Status

# The gap that a proof must close, unless tol is looser. It is narrowed to tol if that is cheap.
_GAP = 1e-6
# A worst case of 0 has no relative gap; this part of the first value counts as round-off.
_ZERO = 1e-13
_CHEAP_BOXES = 2_000
# A constraint that takes more boxes than this to prove at its very limit is backed off instead.
_PATIENCE = 20_000
_FINITE_CALLS = 7  # the most that a proof makes of a finite function that does not branch
_BUDGETS = Status.MAX_TIME, Status.MAX_EVALUATIONS
_MOST_ROUNDS = 40
# After these, a miss that is within the required gap no longer earns another round.
_FUSSY_ROUNDS = 6
_BACK_OFF_GROWTH = 8
_LEAST_BACK_OFF = 1e-3  # times tol and the constraint's size; the solver would not notice less


def solve_certified(
    objective: Any, x0: Any, options: Options, *, bounds: Any = None, constraints: Any = ()
) -> Result:
    """Run `solve` until its result is proved. A result that is not proved is no success."""
    problem = Strengthened(objective, constraints, start_of(x0).size)
    if problem.keep_feasible:
        options = attrs.evolve(options, keep_feasible=True)
    if options.budget.evaluations < inf:
        options = attrs.evolve(options, map=map)  # calls on workers could not be counted here
    loop = _Loop(problem, options, bounds, x0)
    try:
        return loop.run()
    except Halt as halt:
        name = halt.status.name.lower()
        return loop.unproved(
            halt.status, f"Reached {name} before the proof was complete. Raise it."
        )
    except BaseException as error:
        with contextlib.suppress(AttributeError):
            if isinstance(own := getattr(error, "result", None), Result):
                error.result = loop.restored(own)  # type: ignore[attr-defined]
            elif loop.result is not None:
                message = f"Interrupted by {type(error).__name__} before the proof was complete."
                error.result = loop.unproved(Status.INTERRUPTED, message)  # type: ignore[attr-defined]
        raise


class _Loop:
    """The rounds of one certified run."""

    def __init__(self, problem: Strengthened, options: Options, bounds: Any, x0: Any) -> None:
        self.problem, self.options, self.bounds, self.x0 = problem, options, bounds, x0
        self.gap = max(options.tol, _GAP)
        self.max_boxes = MOST_BOXES if options.budget.deadline == inf else inf
        self.result: Result | None = None
        self.certificate: Certificate | None = None
        self.violation = 0.0  # the most that a proof has shown at the present result
        self.proved: list[str] = []
        self.failures: list[str] = []

    def run(self) -> Result:
        """Alternate between solving and proving."""
        missed = True
        for round_ in range(_MOST_ROUNDS):
            result = self._solve()
            if not missed and result.status in (Status.INFEASIBLE, Status.STALLED):
                return self.unproved(
                    Status.STALLED,
                    "Not proved: a constraint holds only to within round-off, and cannot be backed "
                    "off. Relax its limit a little, or leave out index points where it is pinned.",
                )
            self.result = self.restored(result)
            self.certificate, self.violation, self.proved, self.failures = None, 0.0, [], []
            if not result.success:
                return self.result
            before = self.problem.counterexamples
            with self.problem.limited_to(self.options.budget.evaluations):
                settled = [self._prove(each, result) for each in self.problem.requirements]
                if all(settled) and self._bound_objective(result, round_ < _FUSSY_ROUNDS):
                    return self._concluded()
            missed = self.problem.counterexamples > before
        return self.unproved(
            Status.STALLED,
            f"Not proved: after {_MOST_ROUNDS} rounds the proof still finds worse points than the "
            "search does, as when a very narrow peak moves with x.",
        )

    def _solve(self) -> Result:
        options, problem = self.options, self.problem
        if self.result is not None:
            nit, spare = self.x0.nit if isinstance(self.x0, Result) else 0, self._spare()
            options.budget.check_time()
            if spare < 1:
                raise Halt(Status.MAX_EVALUATIONS)
            options = attrs.evolve(
                options,
                max_iterations=max(options.max_iterations - (self.result.nit - nit), 0),
                budget=attrs.evolve(options.budget, evaluations=spare),
                warm_start=True,
            )
        start, constraints = self.result or self.x0, problem.constraints()
        result, _ = solve(
            renewed(problem.objective), start, options, bounds=self.bounds, constraints=constraints
        )
        if self.result is not None and not result.specifications and result.status in _BUDGETS:
            raise Halt(result.status)  # it ended before its first value, and the last is better
        return result

    def _spare(self) -> float:
        """How many more evaluations the budget allows."""
        assert self.result is not None
        calls = self.result.nfev - (self.x0.nfev if isinstance(self.x0, Result) else 0)
        return self.options.budget.evaluations - max(self.problem.evaluations, calls)

    def _refine(self, proof: Proof, boxes: float = inf, **goal: Any) -> Reason:
        """Search on, for at most so many further boxes."""
        most = min(proof.search.boxes + boxes, self.max_boxes)
        return proof.search.refine(deadline=self.options.budget.deadline, max_boxes=most, **goal)

    def _prove(self, requirement: Requirement, result: Result) -> bool:
        """Try to prove a constraint. Return False if it was strengthened, for another round."""
        proof, limit = Proof(requirement.function, result.x), requirement.limit
        search = proof.search
        size = max(abs(limit), *(each.magnitude for each in proof.members))
        # Backing off may cost the objective, or the constraint, no more than the required gap.
        multiplier = sum(each.multiplier for each in _own(requirement, result))
        allowed = self.gap * max(size, abs(result.fun) / multiplier if multiplier > 0 else 0.0)
        ending = self._refine(proof, _PATIENCE, limit=limit)
        if ending is Reason.MAX_BOXES and search.lower < limit - allowed / 2:
            ending = self._refine(proof, limit=limit)
        if ending is Reason.REFUTED:
            self._refine(proof, _CHEAP_BOXES, atol=self.options.tol * size)
        proof.confirm()
        if ending is Reason.CLOSED:
            self.proved.append(_clause(proof, requirement.name))
            return True
        self.violation = max(self.violation, search.lower - limit)
        if ending is Reason.MAX_TIME:
            raise Halt(Status.MAX_TIME)
        searched = max(each.value for each in _own(requirement, result))
        if ending is Reason.REFUTED and search.lower - searched > self.options.tol * size:
            self.problem.feed_back(proof, searched)
            return False
        excess = (search.lower if ending is Reason.REFUTED else search.upper) - limit
        least = max(
            _BACK_OFF_GROWTH * requirement.margin, _LEAST_BACK_OFF * self.options.tol * size
        )
        margin = min(max(2 * excess, least), allowed)
        if margin > requirement.margin and (excess < margin or ending is Reason.MAX_BOXES):
            requirement.margin = margin
            return False
        reason = "The solver cannot meet it any closer." if ending is Reason.REFUTED else ""
        self.failures.append(
            f"{requirement.name} must be at most {number(limit)}, and its worst case lies in "
            f"{bracket(search.lower, search.upper)}. {reason or proof.reason(ending)}"
        )
        return True

    def _bound_objective(self, result: Result, fussy: bool) -> bool:
        """Certify the objective. Return False if a worse point was fed back, for another round."""
        if not self.problem.is_continuous and self._spare() < _FINITE_CALLS:
            raise Halt(Status.MAX_EVALUATIONS)
        proof, tol = Proof(self.problem.objective, result.x), self.options.tol
        ending = self._close_gap(proof, result)
        self.certificate = proof.certificate(ending)
        if ending is Reason.MAX_TIME:
            raise Halt(Status.MAX_TIME)
        if not self.problem.is_continuous:
            return True  # every piece was evaluated, so nothing can have been missed
        slack = (tol if fussy else self.gap) / 2 * abs(result.fun)
        if proof.search.lower > result.fun + slack and self.problem.feed_back(proof, result.fun):
            return False
        if self.certificate.success:
            self.proved.insert(0, _clause(proof, self.problem.objective.name or "the objective"))
        else:
            bounds = bracket(proof.search.lower, proof.search.upper)
            self.failures.append(f"the worst case lies in {bounds}. {proof.reason(ending)}")
        return True

    def _close_gap(self, proof: Proof, result: Result) -> Reason:
        """Close the relative gap. A tiny absolute one serves if round-off, or a 0, prevents it."""
        first, search = abs(result.history[0].fun), proof.search
        ending = self._refine(proof, tol=self.gap / 2, atol=_ZERO * first if first < inf else 0.0)
        if ending is not Reason.CLOSED:
            return ending
        self._refine(proof, _CHEAP_BOXES, tol=self.options.tol / 2)
        if abs(result.fun) > search.upper - search.lower:
            ending = self._refine(proof, tol=self.gap / 2)
        return Reason.CLOSED if ending is Reason.ROUND_OFF else ending

    def _concluded(self) -> Result:
        if self.failures:
            return self.unproved(Status.STALLED, f"Not proved: {' Also, '.join(self.failures)}")
        assert self.result is not None
        message = self.result.message
        if self.proved:
            message += " The worst case is proved over the whole of each index set."
        for each in self.problem.requirements:
            if each.margin:
                message += f" For the proof, {each.name} was backed off by {each.margin:.2g}."
        return self._with_bounds(message=message, coverage=joined_clauses(self.proved))

    def unproved(self, status: Status, message: str) -> Result:
        """Return the last solution, as a failure."""
        return self._with_bounds(status=status, message=message)

    def _with_bounds(self, **changes: Any) -> Result:
        """Return the last solution, with what the proofs have shown about it."""
        result, certificate = self.result, self.certificate
        assert result is not None
        fun = result.fun
        if certificate is not None:
            fun = min(max(fun, certificate.lower), certificate.upper)
        violation = max(result.violation, self.violation)
        return attrs.evolve(
            result, fun=fun, violation=violation, certificate=certificate, **changes
        )

    def restored(self, result: Result) -> Result:
        """Return a result in terms of the user's limits, where those were backed off."""
        backed_off = [each for each in self.problem.requirements if each.margin]
        if not backed_off or not result.specifications:
            return result
        owners = {spec: each for each in backed_off for spec in _own(each, result)}
        specifications = tuple(
            attrs.evolve(spec, limit=owners[spec].limit) if spec in owners else spec
            for spec in result.specifications
        )
        margins = {spec.name: each.margin for spec, each in owners.items()}
        active = tuple(
            attrs.evolve(piece, value=piece.value - margins.get(piece.name, 0.0) * piece.constraint)
            for piece in result.active
        )
        excess = float(
            np.max([0.0, *(excess_of(each) for each in specifications if each.limit is not None)])
        )
        violation = min(result.violation, excess)
        return attrs.evolve(
            result, specifications=specifications, active=active, violation=violation
        )


def _own(requirement: Requirement, result: Result) -> list[Specification]:
    """Return the specifications of a constraint, in a result that has not been restored."""
    return [
        each
        for each in result.specifications
        if each.limit == requirement.limit - requirement.margin and each.name in requirement.names
    ]


def _clause(proof: Proof, name: str) -> str:
    boxes = counted(proof.search.boxes, "enclosure")
    return f"{name}: at most {rounded(proof.search.upper)}, by {boxes}. {proof.caveat()}".strip(
        " ."
    )
