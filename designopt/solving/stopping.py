"""Criteria that end a run before it converges."""

from collections.abc import Sequence

import attrs

from designopt.result import Iterate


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
