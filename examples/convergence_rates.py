"""The convergence rates of Wiest and Polak, observed beside their bounds on six problems.

Prints a table, and saves convergence_rates.png in the current directory.
"""

import attrs
import matplotlib.pyplot as plt
import numpy as np

import designopt as do
from designopt.theory import ObservedRate, RateBound, observed_rate, rate_bound


@attrs.frozen
class Case:
    """A problem whose minimum is known, and the gamma to solve it with."""

    name: str
    objective: do.MaxFunction
    start: list[float]
    optimum: float
    gamma: float


def quadratics(slopes, curvatures):
    """The largest of some separable quadratics, all of which are zero at the origin."""
    slopes, curvatures = np.array(slopes), np.array(curvatures)
    return do.finite_max(
        lambda x: slopes @ x + curvatures @ x**2 / 2, lambda x: slopes + curvatures * x
    )


def concave_across_the_kink():
    """Both pieces bend down along x[0], where it is their slopes that hold the solution."""
    signs = np.array([1.0, -1.0])
    return do.finite_max(
        lambda x: signs * x[0] + 0.8 * (np.cos(x[0]) - 1) + (x[1] ** 2 + 12 * x[2] ** 2) / 2,
        lambda x: [[sign - 0.8 * np.sin(x[0]), x[1], 12 * x[2]] for sign in signs],
    )


# Three combinations of four variables. Moving along (1, 1, 1, 1) changes none of them.
MIXING = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]) / 2


def two_distances():
    matrices = [np.diag([3, 1, 0.8]) @ MIXING, np.diag([4, 1, 1.6]) @ MIXING]
    offsets = [[0, 0, -1], [0, 0, 1]]
    return do.composite_max(
        lambda z: (z**2).sum(axis=1), matrices, lambda z: 2 * z, offsets=offsets
    )


def farthest_point_of_an_ellipse():
    def apart(z, angle):
        return z - np.column_stack((2 * np.cos(angle), np.sin(angle), 0 * angle))

    return do.semi_infinite_max(
        lambda z, angle: (apart(z, angle) ** 2).sum(axis=1),
        do.Interval(-np.pi / 2, 3 * np.pi / 2),
        lambda z, angle: 2 * apart(z, angle),
        matrix=np.diag([1, 1, 0.3]) @ MIXING,
    )


KINK, BENDS = [[1, 0, 0], [-1, 0, 0]], [[2, 1, 20], [4, 3, 12]]
CASES = [
    Case("Regular", quadratics(KINK, BENDS), [1, 4, 0.5], 0.0, 4.0),
    Case(
        "No strict complementarity",
        quadratics([*KINK, [0, -1, 0]], [*BENDS, [1, 1, 1]]),
        [1, 4, 0.5],
        0.0,
        4.0,
    ),
    Case("Convex only on the subspace", concave_across_the_kink(), [1, 4, 0.4], 0.0, 4.0),
    Case("Composite, common null space", two_distances(), [3, 0, 2, -1], 1.0, 4.0),
    Case("Semi-infinite composite", farthest_point_of_an_ellipse(), [3, -2, -1, 1], 4.0, 1.0),
    Case(
        "Haar point",
        quadratics([[1, 0], [-1, 1], [-1, -2]], [[2, 1], [1, 3], [4, 2]]),
        [9, 7],
        0.0,
        2.0,
    ),
]


def measure(case: Case, rule: do.StepRule) -> tuple[ObservedRate, RateBound]:
    """Run the paper's method, and return the rate it showed and the rate it is promised."""
    algorithm = do.Pshenichnyi(gamma=case.gamma, step_rule=rule)
    result = do.minimize(case.objective, case.start, algorithm=algorithm, tol=1e-12)
    return observed_rate(result, optimum=case.optimum), rate_bound(
        algorithm, case.objective, result
    )


def describe(rate: ObservedRate) -> str:
    return f"{rate.ratio:.3f}" if rate.kind == "linear" else f"order {rate.order:.1f}"


def draw(axes, case: Case, rate: ObservedRate, bound: RateBound) -> None:
    steps = np.arange(rate.excess.size)
    axes.semilogy(steps, rate.excess, "o-", ms=3, lw=1, label=f"observed: {describe(rate)}")
    label = f"Theorem {bound.theorem}: {bound.ratio:.3f}"
    axes.semilogy(steps, rate.excess[0] * bound.ratio**steps, "--", color="0.3", label=label)
    axes.set_title(case.name, fontsize="medium")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left", fontsize="small")


def main() -> None:
    figure, grid = plt.subplots(2, 3, figsize=(11, 6.5), sharey=True, layout="constrained")
    print(f"{'problem':30}{'step':8}{'theorem':9}{'bound':7}{'observed':11}convergence")
    for case, axes in zip(CASES, grid.flat, strict=True):
        rules = {"exact": do.ExactLineSearch(), "Armijo": do.Armijo(alpha=0.5, beta=0.8)}
        for step, rule in rules.items():
            rate, bound = measure(case, rule)
            limit = "none" if bound.ratio is None else f"{bound.ratio:.3f}"
            print(f"{case.name:30}{step:8}{bound.theorem:9}{limit:7}{describe(rate):11}{rate.kind}")
            if step == "exact":
                draw(axes, case, rate, bound)
    figure.suptitle("Pshenichnyi's method with an exact step: convergence ratio and its bound")
    figure.supxlabel("iteration $i$", fontsize="medium")
    figure.supylabel(r"$\psi(x_i) - \psi^*$", fontsize="medium")
    figure.savefig("convergence_rates.png", dpi=130)


if __name__ == "__main__":
    main()
