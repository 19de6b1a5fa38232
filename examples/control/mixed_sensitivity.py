"""Low-order mixed sensitivity, beside the full-order optimum.

Plant and weight have four states together, so order 4 can reach the optimum over all controllers,
which the Riccati equations put at 1.36593.
"""

import control
import matplotlib.pyplot as plt

from designopt.control import FixedOrder, PeakGain, plots, tune

s = control.tf("s")
plant = 200 / ((10 * s + 1) * (0.05 * s + 1) ** 2)
performance = (s / 1.5 + 10) / (s + 1e-3)
goal = PeakGain(["S", "KS"], weight=[performance, 1])

designs = {order: tune(plant, FixedOrder(order), goal, starts=3, tol=1e-5) for order in (1, 2, 4)}
for order, design in designs.items():
    print(f"order {order}: {design.value:.5f}")
print(designs[2])
assert all(design.success for design in designs.values())
assert designs[1].value > designs[2].value > designs[4].value
assert abs(designs[4].value - 1.36593) < 1e-3

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.bar_label(
    left.bar([str(order) for order in designs], [each.value for each in designs.values()], 0.6),
    fmt="%.4f",
)
left.set(xlabel="controller order", ylabel="peak gain", title="best value found")
left.margins(y=0.1)
plots.goals(designs[1], before=designs[4], axes=[right])
right.legend(["order 4, the optimum", "order 1"])
figure.savefig("mixed_sensitivity.png", dpi=110)
