"""The check of a `StepRule`."""

from collections.abc import Callable
from math import inf
from numbers import Real
from typing import Any

from designopt._settings import require_instance
from designopt.algorithms.step_rules import Line, StepRule
from designopt.algorithms.variable_metric import VariableMetric
from designopt.testing.trials import examining, require, solve_known_problems

_MOST_TRIALS = 20_000

# Each merit is 1 at t = 0, where its slope is -1.
_LINES: dict[str, tuple[Callable[[float], float], dict[str, Any]]] = {
    "the unit step is exact": (lambda t: 1 - t + t * t / 2, {}),
    "the minimum is at 0.001": (lambda t: 1 - t + 500 * t * t, {}),
    "the minimum is at 100": (lambda t: 1 - t + t * t / 200, {}),
    "there is a kink at 0.2": (lambda t: max(1 - t, 4 * t), {}),
    "the merit is inf beyond 0.01": (lambda t: 1 - t if t <= 0.01 else inf, {}),
    "a bound stops the descent at 1": (lambda t: 1 - t, {"limit": 1.0}),
    "earlier iterates were higher": (lambda t: 1 - t + 50 * t * t, {"history": (9.0, 1.5)}),
}


def check_step_rule(rule: StepRule, *, descent: bool = True) -> None:
    """Check that a step rule keeps the contract of `StepRule`.

    It must return a number >= 0 in a bounded number of trials, keep no state, and choose the same
    step in any units. The step must lower the merit (or stay below `Line.history`), and be 0.0
    where nothing does. With the rule, `VariableMetric` must solve problems of every kind.

    Parameters
    ----------
    rule : StepRule
    descent : bool
        False for a rule that promises no decrease, such as a fixed step. Only the first sentence
        above is then checked.

    Raises
    ------
    AssertionError
        With the case and the fault.

    Examples
    --------
    >>> import designopt as do
    >>> from designopt.testing import check_step_rule
    >>> class Unit(do.StepRule):
    ...     def search(self, line):
    ...         return 1.0
    >>> check_step_rule(Unit())
    Traceback (most recent call last):
    AssertionError: Unit, where the minimum is at 0.001: the step must lower the merit from 1, ...
    """
    require_instance(rule, "rule", StepRule)
    for case, (merit, settings) in _LINES.items():
        with examining(rule, f"where {case}"):
            step = _search(rule, merit, settings)
            require(
                _search(rule, merit, settings) == step,
                "a second search must repeat the first; read the past from line.history",
            )
            if descent:
                ceiling = max((1.0, *settings.get("history", ())))
                reached = merit(step) if step <= settings.get("limit", inf) else inf
                require(step > 0, "there is a step that lowers the merit, but search returned 0")
                require(
                    reached < ceiling,
                    f"the step must lower the merit from {ceiling:g}, "
                    f"got {reached:.6g} at step {step:.6g}",
                )
            for unit in (2.0**-60, 2.0**60):
                other = _search(rule, merit, settings, unit)
                require(
                    abs(other - step) <= 0.01 * step,
                    f"the step must not depend on the merit's units, got {step:.6g}, and "
                    f"{other:.6g} with the merit times {unit:.0e}; use no absolute tolerance",
                )
    for case, merit in ("rises", lambda t: 1 + t), ("is undefined", lambda t: inf):
        with examining(rule, f"where the merit {case} at every step"):
            step = _search(rule, merit, {})
            require(
                not descent or step == 0 or merit(step) <= 1,
                f"search must return 0.0 if no step is acceptable, got {step:.6g}",
            )
    if descent:
        solve_known_problems(rule, VariableMetric(step_rule=rule))


class _CountedLine(Line):
    trials = 0

    def __call__(self, step: float) -> float:
        self.trials += 1
        require(
            self.trials <= _MOST_TRIALS,
            f"search must give up and return 0.0, but went on for {_MOST_TRIALS:,} trials",
        )
        return super().__call__(step)


def _search(
    rule: StepRule, merit: Callable[[float], float], settings: dict[str, Any], unit: float = 1.0
) -> float:
    line = _CountedLine(
        lambda t: unit * merit(t),
        value=unit,
        predicted=-unit / 2,
        history=[unit * each for each in settings.get("history", ())],
        limit=settings.get("limit", inf),
    )
    step = rule.search(line)
    require(
        isinstance(step, Real) and 0 <= float(step) < inf,
        f"search must return a number >= 0, got {step!r:.60}",
    )
    return float(step)
