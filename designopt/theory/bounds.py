"""The bounds on the convergence ratio: Theorems 3.2, 4.1 and 5.1."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from designopt._arrays import Array
from designopt._settings import require_between, require_instance
from designopt.algorithms.base import Algorithm
from designopt.algorithms.pshenichnyi import Pshenichnyi
from designopt.algorithms.step_rules import Armijo, ExactLineSearch
from designopt.problems.base import MaxFunction
from designopt.report import Report, Table, number
from designopt.result import Result
from designopt.theory.pointwise import Printable
from designopt.theory.stationary import binding_constraints, survey
from designopt.theory.theorems import Argument, composite_ratio, general_ratio

_RULES = {"3.2": ExactLineSearch, "4.1": Armijo, "5.1": ExactLineSearch}


@attrs.frozen(eq=False, kw_only=True)
class RateBound(Printable):
    """A theorem's bound on the convergence ratio, or why it gives none, from `rate_bound`.

    Attributes
    ----------
    theorem : str
        "3.2", "4.1" or "5.1".
    ratio : float or None
        The bound on lim sup (psi_{i+1} - psi*) / (psi_i - psi*); None if a hypothesis fails.
    failures : tuple of str
        Each hypothesis that fails, by its name in the paper, with the reason.
    constants : dict of str to float
        The numbers in the theorem's formula: "m", "M", "min gamma", "max mu.gamma", "alpha" and
        "beta", or "l", "L", "sigma+" and "max norm".
    estimated : tuple of str
        Which of m, M, l and L are local estimates at the solution, and not the user's.
    notes : tuple of str
        What was assumed or adjusted.

    Examples
    --------
    >>> import designopt as do
    >>> algorithm = do.Pshenichnyi(gamma=5.0, step_rule=do.ExactLineSearch())
    >>> print(do.theory.rate_bound(algorithm, m=1, M=4))
    Theorem 3.2 gives no bound.
    <BLANKLINE>
    Hypothesis 3.2(ii) fails: M = 4 must not be below 5, which gamma sets. Raise M to that.
    """

    theorem: str
    ratio: float | None
    failures: tuple[str, ...]
    constants: dict[str, float]
    estimated: tuple[str, ...]
    notes: tuple[str, ...] = attrs.field(repr=False)

    def _report(self) -> Report:
        if self.ratio is None:
            return Report(f"Theorem {self.theorem} gives no bound.", ["\n".join(self.failures)])
        rows = [
            (name, number(value, 6), "local estimate" if name in self.estimated else "")
            for name, value in self.constants.items()
        ]
        digits = 4 + int(-np.log10(max(1 - self.ratio, 1e-12)))
        label = ", by local estimates" if self.estimated else ""
        return Report(
            f"Theorem {self.theorem}: the ratio is at most {number(self.ratio, digits)}{label}.",
            [Table(("constant", "value", "source"), rows, "<><"), "\n".join(self.notes)],
        )


def rate_bound(
    algorithm: Algorithm,
    objective: MaxFunction | Callable[[Array], Any] | None = None,
    x: ArrayLike | Result | None = None,
    *,
    theorem: str | None = None,
    m: float | None = None,
    M: float | None = None,
    l: float | None = None,  # noqa: E741
    L: float | None = None,
    scale: ArrayLike | None = None,
    tol: float = 1e-6,
) -> RateBound:
    """Bound the convergence ratio of `Pshenichnyi` by one of the paper's theorems.

    ::

        3.2  exact step   1 - (m / M) min_j gamma_j / max_{mu in U} sum mu_j gamma_j
        4.1  Armijo       the same, with m / M multiplied by alpha beta
        5.1  exact step   1 - (l / L) sigma+[sum mu_j A_j' A_j] / max_k |Z' A_k' A_k Z|

    Constants that are not given are estimated at the solution, from the active pieces, and are
    widened to enclose gamma as the theorems require. Given ones are checked there.

    Parameters
    ----------
    algorithm : Pshenichnyi
        Supplies gamma and the step rule.
    objective : MaxFunction or callable, optional
    x : array_like or Result, optional
        The problem and its solution. Without them only `m` and `M` are used, and U is taken to be
        the whole simplex.
    theorem : {"3.2", "4.1", "5.1"}, optional
        The default follows from the step rule and the constants given. With an exact step it is
        5.1 for a composite problem, unless only 3.2 holds.
    m, M : float, optional
        m bounds the Lagrangian's Hessian from below, on `Diagnosis.subspace` and for every mu in
        U. M bounds the norm of each piece's Hessian.
    l, L : float, optional
        Bounds on the eigenvalues of the Hessians of the g_j.
    scale, tol
        As in `diagnose`.

    Returns
    -------
    RateBound
        A failed hypothesis is reported in it, not raised.

    References
    ----------
    E. J. Wiest and E. Polak, "On the linear convergence of the Pshenichnyi method of
    linearizations", report UCB/ERL M89/55, 1989.

    Examples
    --------
    The Hessians are indefinite, but positive along the kink, which is enough:

    >>> import designopt as do
    >>> pieces = lambda x: x[1] ** 2 - 4 * x[0] ** 2 + np.array([x[0], -x[0]])
    >>> algorithm = do.Pshenichnyi(gamma=3.0, step_rule=do.ExactLineSearch())
    >>> bound = do.theory.rate_bound(algorithm, pieces, [0, 0])
    >>> bound.theorem, round(bound.ratio, 6), bound.estimated
    ('3.2', 0.75, ('m', 'M'))
    """
    require_instance(algorithm, "algorithm", Algorithm)
    pairs = {"m": m, "M": M, "l": l, "L": L}.items()
    given = {name: _constant(value, name) for name, value in pairs if value is not None}
    candidates = _candidates(algorithm, theorem, given)
    if (objective is None) != (x is None):
        raise ValueError("objective and x must be given together, got only one of them")
    if objective is None and set(given) != {"m", "M"}:
        raise ValueError(
            f"without objective and x, both m and M must be given, got {list(given) or 'neither'}"
        )

    if failures := _outside_the_paper(algorithm, candidates[0], x):
        return _concluded(Argument(candidates[0], given, failures=failures), None)
    assert isinstance(algorithm, Pshenichnyi)
    site = None if objective is None or x is None else survey(objective, x, scale, tol)
    if site is not None and len(candidates) > 1 and site.null_space(site.rows) is None:
        candidates = ["3.2"]
    bounds = []
    for each in candidates:
        argument = Argument(each, given)
        prove = composite_ratio if each == "5.1" else general_ratio
        bounds.append(_concluded(argument, prove(argument, algorithm, site)))
        if bounds[-1].ratio is not None:
            return bounds[-1]
    return bounds[0]


def _constant(value: float, name: str) -> float:
    require_between(value, name, -np.inf)
    return float(value)


def _candidates(algorithm: Algorithm, theorem: str | None, given: dict[str, float]) -> list[str]:
    """Return the theorems to try, in order."""
    if theorem is not None and theorem not in tuple(_RULES):
        raise ValueError(f'theorem must be "3.2", "4.1" or "5.1", got {theorem!r:.60}')
    general = "4.1" if isinstance(algorithm.step_rule, Armijo) else "3.2"
    if theorem is None and not given and general == "3.2":
        return ["5.1", "3.2"] if type(algorithm.step_rule) is ExactLineSearch else ["3.2"]
    theorem = theorem or ("5.1" if given.keys() & {"l", "L"} else general)
    names = ("l", "L") if theorem == "5.1" else ("m", "M")
    if stray := [name for name in given if name not in names]:
        raise ValueError(f"Theorem {theorem} takes {' and '.join(names)}, got {stray[0]}")
    return [theorem]


def _outside_the_paper(algorithm: Algorithm, theorem: str, x: Any) -> list[str]:
    """Return the ways in which the method or the problem is not the one the theorem is about."""
    failures, rule = [], _RULES[theorem]
    if not isinstance(algorithm, Pshenichnyi):
        failures.append(f"Algorithm 2.1 is Pshenichnyi, and this is {type(algorithm).__name__}.")
    elif not isinstance(algorithm.step_rule, rule):
        step = "Step 2'" if rule is Armijo else "Step 2"
        failures.append(f"{step} is {rule.__name__}, not {type(algorithm.step_rule).__name__}.")
    if names := binding_constraints(x):
        failures.append(f"Problem (1) has no constraints, and this solution is held by {names}.")
    return failures


def _concluded(argument: Argument, ratio: float | None) -> RateBound:
    return RateBound(
        theorem=argument.theorem,
        ratio=None if argument.failures else ratio,
        failures=tuple(argument.failures),
        constants=argument.constants,
        estimated=tuple(argument.estimated),
        notes=tuple(argument.notes),
    )
