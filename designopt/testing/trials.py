"""What the checks share: how they fail, and small problems whose answers are known."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from designopt.algorithms.base import Algorithm
from designopt.problems.composite import composite_max
from designopt.problems.finite import finite_max
from designopt.problems.index_sets import Interval
from designopt.problems.semi_infinite import semi_infinite_max
from designopt.solving.minimize import minimize


class _Breach(Exception):
    """A part broke its contract; `examining` adds which part, and where."""


def require(holds: Any, fault: str) -> None:
    """Fail with `fault` unless `holds`. Unlike ``assert``, this also works under ``python -O``."""
    if not holds:
        raise _Breach(fault)


@contextlib.contextmanager
def examining(part: Any, case: str) -> Iterator[None]:
    """Turn any failure inside into an `AssertionError` that names the part and the case."""
    kind = next(each.__name__ for each in type(part).__mro__ if each.__name__[0] != "_")
    where = f"{kind}, {case}"
    try:
        with np.errstate(all="ignore"):  # as inside `minimize`
            yield
    except _Breach as breach:
        raise AssertionError(f"{where}: {breach}") from None
    except Exception as error:
        raise AssertionError(f"{where}: raised {error!r}") from error


def require_array(value: Any, shape: tuple[int, ...], what: str) -> None:
    """Fail unless `value` is a finite, real array of that shape."""
    require(isinstance(value, np.ndarray), f"{what} must be an ndarray, got {value!r:.60}")
    require(value.shape == shape, f"{what} must have shape {shape}, got {value.shape}")
    require(value.dtype.kind in "fiu", f"{what} must be real, got dtype {value.dtype}")
    require(np.isfinite(value).all(), f"{what} must be finite, got NaN or inf")


def require_multipliers(multipliers: Any, of_objective: Any, tolerance: float) -> None:
    """Fail unless `multipliers` are feasible in the dual. `of_objective` selects the pieces'."""
    least, total = multipliers.min(initial=0.0), multipliers[of_objective].sum()
    require(least >= 0, f"multipliers must be non-negative, got {least:.3g}")
    require(
        abs(total - 1) <= tolerance,
        f"the multipliers of the objective's pieces must sum to 1, got {total:.12g}",
    )


def _problems() -> dict[str, tuple[float, dict[str, Any]]]:
    """Optima in closed form. The problems are well scaled, so a first-order method solves them."""
    corners = np.array([[0.0, 0.0], [4.0, 0.0], [0.0, 3.0]])
    circle = finite_max(lambda x: ((x - corners) ** 2).sum(axis=1), lambda x: 2 * (x - corners))
    line = semi_infinite_max(lambda x, t: x[0] + x[1] * t - t**2, Interval(0, 1), absolute=True)
    pair = composite_max(
        lambda z: (z**2).sum(axis=1), [np.eye(2)] * 2, lambda z: 2 * z, offsets=[[0, 0], [-2, -2]]
    )
    many = np.linspace(0, 2 * np.pi, 2000, endpoint=False)
    normals = np.column_stack((np.cos(many), np.sin(many)))
    return {
        "the smallest circle round a triangle": (6.25, {"objective": circle, "x0": [5, 4]}),
        "a composite problem": (2.0, {"objective": pair, "x0": [3, -1]}),
        "the best line through a parabola": (0.125, {"objective": line, "x0": [0.5, 0.2]}),
        "2,000 linear pieces": (
            1.0,
            {"objective": finite_max(lambda x: normals @ x + 1, lambda _: normals), "x0": [3, 2]},
        ),
        "a problem with negative curvature": (
            1.0,
            {"objective": lambda x: 2 + np.cos(x[0]) + x[1] ** 2 / 2, "x0": [0.3, 0.1]},
        ),
        "bounds and a linear equality": (
            8.0,
            {
                "objective": circle,
                "x0": [5, 4],
                "bounds": [(None, None), (2, None)],
                "constraints": [LinearConstraint([[1, -1]], 0, 0)],
            },
        ),
        "a curved constraint, from outside it": (
            -2.0,
            {"objective": np.sum, "x0": [2, 0], "constraints": [finite_max(lambda x: x @ x - 2)]},
        ),
    }


def solve_known_problems(part: Any, algorithm: Algorithm) -> None:
    """Fail unless `algorithm`, which holds `part`, solves every problem, the same way twice."""
    for name, (optimum, problem) in _problems().items():
        with examining(part, f"on {name}"):
            first, second = (minimize(**problem, algorithm=algorithm, tol=1e-7) for _ in range(2))
            require(
                first.success and abs(first.fun - optimum) <= 1e-5 * abs(optimum),
                f"the run must converge to {optimum}, got {first.fun:.9g} after {first.nit} "
                f"iterations. {first.message}",
            )
            require(
                first.nit == second.nit and np.array_equal(first.x, second.x),
                "a second run must repeat the first; keep no state on the object",
            )
