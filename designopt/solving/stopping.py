"""Criteria that end a run before it converges."""

from collections.abc import Sequence
from math import inf
from typing import TypeAlias

import attrs
import numpy as np

from designopt._arrays import Array
from designopt.result import Iterate

Rank: TypeAlias = tuple[float, float]  # the violation, then the value; smaller is better


def best_rank(iterates: Sequence[Iterate]) -> Rank:
    """Return the rank of the best iterate, which need not be the last."""
    return min((each.violation, each.fun) for each in iterates)


def ranks_agree(first: Rank, second: Rank, share: float) -> bool:
    """Return whether two ranks differ by at most a share: in violation, if either has any."""
    which = 0 if first[0] or second[0] else 1
    return abs(first[which] - second[which]) <= share * abs(second[which]) < inf


class StoppingCriterion:
    """A reason to end a run with `Status.STOPPED`. It holds settings only."""

    reason = "a stopping criterion was met"  # follows "Stopped: " in the message

    def after_iteration(self, iterates: Sequence[Iterate]) -> bool:
        """Return whether to stop, given the iterates of this call; its start is not among them."""
        return False

    def before_evaluation(self, since_step: int) -> bool:
        """Return whether to stop, given the number of evaluations since the last iteration."""
        return False


@attrs.frozen
class NoStepWithin(StoppingCriterion):
    """Stop once so many evaluations in a row have led to no step."""

    evaluations: int
    reason = "no step makes progress"

    def before_evaluation(self, since_step: int) -> bool:
        return since_step >= self.evaluations


@attrs.frozen
class NoProgress(StoppingCriterion):
    """Stop once the last `iterations` have improved the best iterate by at most `share` of it."""

    iterations: int
    share: float
    reason = "the objective has settled"

    def after_iteration(self, iterates: Sequence[Iterate]) -> bool:
        if len(iterates) <= self.iterations:
            return False
        before = best_rank(iterates[: -self.iterations])
        now = min(before, best_rank(iterates[-self.iterations :]))
        return ranks_agree(before, now, self.share)


@attrs.frozen
class ShortSteps(NoProgress):
    """As `NoProgress`, but only while feasible iterates crawl, as they do along a kink.

    Most of the steps must be shorter than `step`, and the model must predict a relative decrease
    of at most `prediction`.
    """

    step: float
    prediction: float = inf

    def after_iteration(self, iterates: Sequence[Iterate]) -> bool:
        last = iterates[-1]
        short = sum(each.step < self.step for each in iterates[-self.iterations :])
        if last.violation or 2 * short <= self.iterations:
            return False
        return _predicted(last) <= self.prediction and super().after_iteration(iterates)


@attrs.frozen
class SmallPredictions(StoppingCriterion):
    """Stop once three full steps in a row predicted ever smaller decreases, the last two of them
    below `share` of the value.

    One small prediction is no sign of an optimum: it may only show that the metric is too cautious.
    """

    share: float
    reason = "the predicted decrease is small"

    def after_iteration(self, iterates: Sequence[Iterate]) -> bool:
        if len(iterates) < 3:
            return False
        first, second, third = (
            _predicted(each) if each.step >= 1 and not each.violation else inf
            for each in iterates[-3:]
        )
        return third < second < min(first, self.share)


@attrs.frozen(eq=False)
class Diverging(StoppingCriterion):
    """Stop once the value is negative and a variable is larger than its `ceiling`.

    A positive value may be falling to a limit of zero, and is then still worth following.
    """

    ceiling: Array
    reason = "the objective keeps falling as the variables grow"

    def after_iteration(self, iterates: Sequence[Iterate]) -> bool:
        return iterates[-1].fun < 0 and bool((np.abs(iterates[-1].x) > self.ceiling).any())


def _predicted(iterate: Iterate) -> float:
    return iterate.optimality / (abs(iterate.fun) or 1.0)
