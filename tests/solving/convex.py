"""Convex problems, and Clarabel's verdict on a result."""

import attrs
import clarabel
import numpy as np
import scipy.sparse

import designopt as do

FAR = 1e3


@attrs.frozen
class Piece:
    """a @ x + b, plus |F x + c|^2 / 2 or, if `cone`, |F x + c|."""

    a: np.ndarray
    b: float
    F: np.ndarray
    c: np.ndarray
    cone: bool = False

    def value(self, x):
        z = self.F @ x + self.c
        return self.a @ x + self.b + (np.sqrt(z @ z) if self.cone else z @ z / 2)

    def gradient(self, x):
        z = self.F @ x + self.c
        return self.a + z @ self.F / ((np.sqrt(z @ z) or 1) if self.cone else 1)

    def conic(self, bounded_by_t):
        """Rows (G, h) with h + G @ (x, t) in a second-order cone."""
        room, level = np.append(-self.a, float(bounded_by_t)), -self.b
        inner = np.c_[self.F, np.zeros(len(self.F))]
        if self.cone or not len(self.F):
            return np.vstack([room, inner]), np.r_[level, self.c]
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


def clarabel_solve(problem, *, least_violation=False, far=np.inf):
    """Minimise the worst piece, or else the violation; return Clarabel's status, x and prices."""
    n, equal = len(problem.lower), 0 if least_violation else problem.equalities
    mirrored = slice(problem.equalities - equal)
    rows, right = np.r_[problem.rows, -problem.rows[mirrored]], problem.right
    box = np.r_[np.minimum(problem.upper, far), -np.maximum(problem.lower, -far)]
    sides = np.c_[np.r_[-np.eye(n), np.eye(n)], np.zeros(2 * n)][box < np.inf]
    blocks = [
        (np.c_[-rows, np.full(len(rows), float(least_violation))], np.r_[right, -right[mirrored]]),
        (sides, box[box < np.inf]),
    ]
    if least_violation:
        blocks.append((np.eye(n + 1)[-1:], np.ones(1)))
    conic = [piece.conic(least_violation) for piece in problem.limits]
    constrained = sum(len(h) for _, h in blocks + conic)
    conic += [] if least_violation else [piece.conic(True) for piece in problem.pieces]
    cones = [
        clarabel.ZeroConeT(equal),
        clarabel.NonnegativeConeT(sum(len(h) for _, h in blocks) - equal),
        *(clarabel.SecondOrderConeT(len(h)) for _, h in conic),
    ]
    matrix, offset = (np.concatenate(part) for part in zip(*blocks, *conic, strict=True))
    matrix[np.abs(matrix) < 1e-13] = 0.0  # as the cos(pi / 2) that was typed means
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(
        scipy.sparse.csc_matrix((n + 1, n + 1)), np.eye(n + 1)[-1],
        scipy.sparse.csc_matrix(-matrix), offset, cones, settings,
    ).solve()  # fmt: skip
    return str(solution.status), np.array(solution.x[:n]), np.abs(solution.z[:constrained]).sum()


def judged(problem, status, x, offset=0.0):
    """Return "right", "false", or "stall" if the status makes no claim."""
    if status not in (do.Status.CONVERGED, do.Status.INFEASIBLE, do.Status.UNBOUNDED):
        return "stall"
    if status is do.Status.INFEASIBLE:
        nearest = clarabel_solve(problem, least_violation=True, far=1e5)[1]
        return "right" if problem.violation(nearest) > 1e-7 else "false"
    if status is do.Status.UNBOUNDED:
        # Along a parabola there is no ray for Clarabel to find, but its optimum flees any box.
        near, far = (clarabel_solve(problem, far=size)[1] for size in (FAR, 10 * FAR))
        inside = clarabel_solve(problem, least_violation=True, far=FAR)[1]
        feasible = min(problem.violation(near), problem.violation(inside)) < 1e-4
        fleeing = feasible and problem.value(far) < problem.value(near) - 1e-4
        return "right" if fleeing or "DualInf" in clarabel_solve(problem)[0] else "false"
    value = problem.value(x)
    if not problem.violation(x) <= 1e-8 * (1 + min(np.abs(x).max(), FAR)):
        return "false"
    for far in FAR, np.inf:
        outcome, rival, price = clarabel_solve(problem, far=far)
        # Only an entry of round-off can be worth going that far for.
        if outcome == "DualInfeasible" or np.abs(x).max() > 1e12:
            return "false"
        # Clarabel's point is slightly infeasible, and pays for that at its own prices.
        if (excess := problem.violation(rival)) < 1e-7:
            best = problem.value(rival) + 10 * price * excess
            if value > best + 1e-6 * (1 + abs(value)) + 1e-13 * abs(offset):
                return "false"
        if outcome == "Solved" and np.abs(rival).max() < FAR / 2:
            break
    return "right"
