"""A new step rule: Armijo's test, with steps that may grow as well as shrink.

It helps the paper's method when gamma is too large, so that every unit step is too short.
"""

import attrs
import matplotlib.pyplot as plt
import numpy as np

import designopt as do
from designopt import plots
from designopt.testing import check_step_rule


@attrs.frozen(kw_only=True)
class Doubling(do.StepRule):
    """Halve the step until it earns a share of the prediction, or double it while that pays."""

    share: float = 0.1

    def search(self, line: do.Line) -> float:
        for step in 0.5 ** np.arange(50):
            if line(step) - line.value <= self.share * step * line.predicted:
                break
        else:
            return 0.0
        while 1 <= step < 1e6 and line(2 * step) < line(step):
            step *= 2
        return step


check_step_rule(Doubling())

# The smallest circle round these points has the first two as a diameter: its radius squared is 4.
points = np.array([[0.0, 0.0], [4.0, 0.0], [2.0, 1.0]])
circle = do.finite_max(lambda x: ((x - points) ** 2).sum(axis=1), lambda x: 2 * (x - points))
figure, ax = plt.subplots(layout="constrained")
iterations = []
for rule in do.Armijo(), Doubling():
    result = do.minimize(circle, [5, 4], algorithm=do.Pshenichnyi(gamma=30, step_rule=rule))
    print(f"{rule}: {result.fun:.7f} after {result.nit} iterations and {result.nfev} calls")
    assert result.success and abs(result.fun - 4) <= 1e-7
    iterations.append(result.nit)
    plots.convergence(result, optimum=4, label=type(rule).__name__, ax=ax)
assert iterations[1] < iterations[0]
ax.set_title("Pshenichnyi's method with gamma 15 times too large")
figure.savefig("step_rule.png", dpi=150)
