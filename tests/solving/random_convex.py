"""Random convex problems in random units, judged by Clarabel in their natural units.

python -m tests.solving.random_convex 10000
"""

import sys
from collections import Counter

import attrs
import clarabel
import numpy as np
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import designopt as do

FAR = 1e3


@attrs.frozen
class Piece:
    """a @ x + b, plus |F x + c|^2 / 2 or, if `cone`, sqrt(|F x + c|^2 + 0.01)."""

    a: np.ndarray
    b: float
    F: np.ndarray
    c: np.ndarray
    cone: bool

    def value(self, x):
        square = np.sum((self.F @ x + self.c) ** 2)
        return self.a @ x + self.b + (np.sqrt(square + 0.01) if self.cone else square / 2)

    def gradient(self, x):
        z = self.F @ x + self.c
        return self.a + z @ self.F / (np.sqrt(z @ z + 0.01) if self.cone else 1)

    def conic(self, bounded_by_t):
        """Rows (G, h) with h + G @ (x, t) in a second-order cone."""
        room, level = np.append(-self.a, float(bounded_by_t)), -self.b
        inner = np.c_[self.F, np.zeros(len(self.F))]
        if self.cone:
            return np.vstack([room, inner, 0 * room]), np.r_[level, self.c, 0.1]
        return np.vstack([room, room, inner]), np.r_[level + 0.5, level - 0.5, self.c]


@attrs.frozen
class Convex:
    pieces: list
    limits: list
    rows: np.ndarray  # rows @ x <= right, and the first `equalities` hold with equality
    right: np.ndarray
    equalities: int
    lower: np.ndarray
    upper: np.ndarray

    def value(self, x):
        return max(piece.value(x) for piece in self.pieces)

    def violation(self, x):
        linear = self.rows @ x - self.right
        curved = [piece.value(x) for piece in self.limits]
        return max(
            [0, *curved, *linear, *-linear[: self.equalities], *self.lower - x, *x - self.upper]
        )


def draw(rng):
    n = int(rng.integers(1, 9) if rng.random() < 0.9 else rng.integers(9, 25))
    centre = rng.normal(size=n) * rng.choice([0, 1, 1, 3])
    curved = rng.choice([0, 0.3, 1])

    def piece(level, curved):
        height = int(rng.integers(1, n + 2)) if rng.random() < curved else 0
        F = rng.normal(size=(height, n)) * 10 ** rng.uniform(-1, 0.5, (height, 1))
        a = rng.normal(size=n) * (rng.random(n) < rng.choice([0.5, 1, 1]))
        made = Piece(a, 0.0, F, rng.normal(size=height), height > 0 and rng.random() < 0.4)
        return attrs.evolve(made, b=level - made.value(centre))

    pieces = [piece(rng.normal(), curved) for _ in range(rng.integers(1, 4 * n + 3))]
    pieces += pieces[: rng.integers(3) * (rng.random() < 0.2)]
    tight = rng.choice([-1.0, -1.0, 1.0])
    limits = [
        piece(rng.normal() + tight, 0.7) for _ in range(rng.integers(0, n + 3) * rng.integers(2))
    ]
    rows = rng.normal(size=(rng.integers(0, 2 * n + 1) * rng.integers(2), n))
    right = rows @ centre + rng.normal(size=len(rows)) - tight
    equalities = int(min(rng.integers(0, n) * (rng.random() < 0.3), len(rows)))
    if equalities and len(pieces) % 2:  # a redundant one
        rows = np.r_[[rows[:equalities].sum(axis=0)], rows]
        right, equalities = np.r_[right[:equalities].sum(), right], equalities + 1
    bounded = rng.random((2, n)) < rng.choice([0, 0.5, 1])
    lower = np.where(bounded[0], centre - rng.exponential(2, n), -np.inf)
    upper = np.where(bounded[1], centre + rng.exponential(2, n), np.inf)
    return Convex(pieces, limits, rows, right, equalities, lower, upper)


def clarabel_solve(problem, *, least_violation=False, far=np.inf):
    """Minimise the worst piece, or else the violation; return Clarabel's status and x."""
    n = len(problem.lower)
    slack = float(least_violation)
    rows = np.r_[problem.rows, -problem.rows[: problem.equalities]]
    right = np.r_[problem.right, -problem.right[: problem.equalities]]
    box = np.r_[np.minimum(problem.upper, far), -np.maximum(problem.lower, -far)]
    sides = np.c_[np.r_[-np.eye(n), np.eye(n)], np.zeros(2 * n)][box < np.inf]
    blocks = [(np.c_[-rows, np.full(len(rows), slack)], right), (sides, box[box < np.inf])]
    if least_violation:
        blocks.append((np.eye(n + 1)[-1:], np.ones(1)))
    conic = [piece.conic(least_violation) for piece in problem.limits]
    conic += [] if least_violation else [piece.conic(True) for piece in problem.pieces]
    cones = [clarabel.NonnegativeConeT(sum(len(h) for _, h in blocks))]
    cones += [clarabel.SecondOrderConeT(len(h)) for _, h in conic]
    matrix, offset = (np.concatenate(part) for part in zip(*blocks, *conic, strict=True))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(
        scipy.sparse.csc_matrix((n + 1, n + 1)), np.eye(n + 1)[-1],
        scipy.sparse.csc_matrix(-matrix), offset, cones, settings,
    ).solve()  # fmt: skip
    return str(solution.status), np.array(solution.x[:n])


def solve_in_other_units(problem, rng):
    """Return designopt's result, the unit of each variable, and the offset in natural units."""
    n = len(problem.lower)
    unit = 10 ** (rng.uniform(-4, 4, n) if rng.random() < 0.6 else np.full(n, rng.uniform(-4, 4)))
    gain = 10 ** rng.uniform(-8, 8)
    offset = 10 ** rng.uniform(0, 6) * rng.choice([0, 0, 1, -1])
    analytic = rng.random() < 0.6

    def callables(pieces, gains, offset=0.0):
        def values(u):
            return gains * (np.array([piece.value(u / unit) for piece in pieces]) + offset)

        def jacobian(u):
            return gains[:, None] * np.array([piece.gradient(u / unit) for piece in pieces]) / unit

        return values, jacobian if analytic else None

    constraints = []
    limits = problem.limits
    for group in [limits] if rng.random() < 0.5 else [[piece] for piece in limits]:
        if group:
            constraints.append(
                do.finite_max(*callables(group, 10 ** rng.uniform(-6, 6, len(group))))
            )
    keep_feasible = rng.random() < 0.15
    if len(problem.rows):
        gains = 10 ** rng.uniform(-6, 6, len(problem.rows))
        matrix, high = gains[:, None] * problem.rows / unit, gains * problem.right
        low = np.where(np.arange(len(high)) < problem.equalities, high, -np.inf)
        if keep_feasible or rng.random() < 0.6:
            constraints.append(LinearConstraint(matrix, low, high))
        else:
            jacobian = (lambda _: matrix) if analytic else "2-point"
            constraints.append(NonlinearConstraint(matrix.__matmul__, low, high, jac=jacobian))
    start = rng.normal(size=n) * rng.choice([0, 1, 1, 1, 30]) * (rng.random(n) < 0.9)
    objective = do.finite_max(
        *callables(problem.pieces, np.full(len(problem.pieces), gain), offset)
    )
    result = do.minimize(
        objective, start * unit, bounds=Bounds(problem.lower * unit, problem.upper * unit),
        constraints=constraints, keep_feasible=keep_feasible,
    )  # fmt: skip
    return result, unit, offset


def judge(seed):
    """Return what Clarabel expects, designopt's result, and "right", "undecided" or "false"."""
    rng = np.random.default_rng(seed)
    problem = draw(rng)
    result, unit, offset = solve_in_other_units(problem, rng)
    x = result.x / unit
    least = problem.violation(clarabel_solve(problem, least_violation=True)[1])
    status = clarabel_solve(problem)[0]
    expected = "infeasible" if least > 1e-5 else "unbounded" if "DualInf" in status else "solvable"

    if result.success:
        rivals = [clarabel_solve(problem, far=far)[1] for far in (FAR, np.inf)]
        values = [problem.value(rival) for rival in rivals if problem.violation(rival) < 1e-7]
        best = min(values, default=np.inf) if expected == "solvable" else -np.inf
        value = problem.value(x)
        right = value <= best + 1e-6 * (1 + abs(value)) + 1e-13 * abs(offset)
        right &= problem.violation(x) <= 1e-8 * (1 + np.abs(x).max())
    elif result.status is do.Status.INFEASIBLE:
        right = least > 1e-7
    elif result.status is do.Status.UNBOUNDED:
        # Along a parabola there is no ray for Clarabel to find, but its optimum flees the box.
        fleeing = np.abs(clarabel_solve(problem, far=FAR)[1]).max() > 0.99 * FAR
        right = expected == "unbounded" or (
            expected == "solvable" and fleeing and status != "Solved"
        )
    else:
        return expected, result, "undecided"
    return expected, result, "right" if right else "false"


if __name__ == "__main__":
    counts = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        expected, result, outcome = judge(seed)
        counts[expected, result.status.name, outcome] += 1
        if outcome != "right":
            print(f"seed {seed}: {expected}, {outcome}, {result.nit} iterations: {result.message}")
    for key, count in sorted(counts.items()):
        print(f"{count:6}", *key)
    sys.exit(any(outcome == "false" for *_, outcome in counts))
