"""The hypotheses and the formula of each theorem."""

import attrs
import numpy as np

from designopt._arrays import Array
from designopt.algorithms.pshenichnyi import Pshenichnyi
from designopt.algorithms.step_rules import Armijo
from designopt.problems.base import origins
from designopt.report import number
from designopt.theory.constants import Estimate, gram_bounds, hessian_bounds, outer_bounds
from designopt.theory.diagnosis import strictly_complementary
from designopt.theory.stationary import Site

# A given constant may differ from its estimate by this share: the solution is not exact either.
_SLACK = 1e-4
# Curvature below this share of the largest cannot be told from none, near an inexact solution.
_FLAT = 1e-7


@attrs.define
class Argument:
    """What has been established so far in applying one theorem."""

    theorem: str
    given: dict[str, float]
    constants: dict[str, float] = attrs.Factory(dict)
    estimated: list[str] = attrs.Factory(list)
    failures: list[str] = attrs.Factory(list)
    notes: list[str] = attrs.Factory(list)

    def fail(self, hypothesis: str, reason: str) -> None:
        """Record that a hypothesis does not hold."""
        self.failures.append(f"{hypothesis} fails: {reason}.")

    def choose(
        self, name: str, local: Estimate | None, limit: float, hypotheses: tuple[str, str]
    ) -> float:
        """Settle a lower constant (m, l) or an upper one (M, L), which must reach `limit`.

        `hypotheses` names the one about curvature, and the one about gamma.
        """
        lower = name.islower()
        sign, side, verb = (1, "above", "Lower") if lower else (-1, "below", "Raise")
        if name in self.given:
            value = self.given[name]
            stated = f"{name} = {number(value)}"
            if not value > 0:
                self.fail(hypotheses[0], f"{stated} is not positive")
            elif local and local.exact and sign * (value - local.value) > _doubt(local, value):
                found = number(local.value, 5)
                self.fail(hypotheses[0], f"{stated} is {side} the curvature at x, {found}")
            if sign * (value - limit) > 1e-12 * limit:
                reason = f"{stated} must not be {side} {number(limit)}, which gamma sets"
                self.fail(hypotheses[1], f"{reason}. {verb} {name} to that")
        else:
            assert local is not None
            self.estimated.append(name)
            value = local.value
            if sign * (value - limit) > 0:
                if sign * (value - limit) > _SLACK * limit and value < np.inf:
                    self.notes.append(
                        f"{name} was moved from {number(value, 5)} to {number(limit, 5)}, "
                        f"to meet {hypotheses[1]}."
                    )
                value = limit
        self.constants[name] = value
        return value


def general_ratio(argument: Argument, algorithm: Pshenichnyi, site: Site | None) -> float | None:
    """Apply Theorem 3.2 or 4.1."""
    gammas = np.atleast_1d(algorithm.gamma)
    lower = upper = None
    if site is None:
        heaviest = float(gammas.max())
        argument.notes.append("Hypotheses 3.1 and 3.2(i) are assumed: no problem was given.")
    else:
        own = _gammas_of_rows(gammas, site)
        if not _is_solution(argument, site, "Hypothesis 3.1(ii)"):
            return None
        assert site.multipliers is not None
        heaviest = site.multipliers.largest(own[site.multipliers.carrying])
        if (local := hessian_bounds(site)) is None:
            argument.fail("Hypothesis 3.1(i)", "second differences at x do not settle")
            return None
        lower, upper = local
        if _vanishes(lower, upper) and (lower.exact or "m" not in argument.given):
            least = "is" if lower.exact else "can only be shown to exceed"
            argument.fail(
                "Hypothesis 3.2(i)",
                "the Lagrangian's Hessian is not positive definite on the subspace orthogonal to "
                f"the gradients of J; its least eigenvalue there {least} {_shown(lower, upper)}",
            )
            return None
        if not lower.exact:
            argument.notes.append("U has too many vertices to try, so m is a lower bound.")
        if lower.value == np.inf:
            argument.notes.append("The subspace of Hypothesis 3.2 is {0}, so any m will do.")
        argument.notes.append(
            "Assumed, since it is not local: the start's level set is bounded and holds no other "
            "stationary point (Hypothesis 3.1(ii))."
        )

    order = "Hypothesis 3.2(ii)"
    m = argument.choose("m", lower, float(gammas.min()), ("Hypothesis 3.2(i)", order))
    most = argument.choose("M", upper, float(gammas.max()), ("Hypothesis 3.1(iii)", order))
    argument.constants |= {"min gamma": float(gammas.min()), "max mu.gamma": heaviest}
    share = 1.0
    if isinstance(rule := algorithm.step_rule, Armijo):
        argument.constants |= {"alpha": rule.alpha, "beta": rule.beta}
        share = rule.alpha * rule.beta
    if argument.failures:
        return None
    return max(1 - share * m / most * float(gammas.min()) / heaviest, 0.0)


def composite_ratio(argument: Argument, algorithm: Pshenichnyi, site: Site | None) -> float | None:
    """Apply Theorem 5.1."""
    assert site is not None
    gammas = np.atleast_1d(algorithm.gamma)
    _gammas_of_rows(gammas, site)
    if np.ptp(gammas) > 0:
        argument.fail("The premise of Section 5", "the pieces do not all have the same gamma")
    if not _is_solution(argument, site, "Eq. 12"):
        return None
    if (null := site.null_space(site.rows)) is None:
        argument.fail("The form of eq. 42", "an active piece has no matrix A_j")
        return None
    if not strictly_complementary(site):
        ranks = (site.row_space(site.rows[[j]]).shape[1] for j in range(site.rows.size))
        if all(rank == len(null) - null.shape[1] for rank in ranks):
            argument.notes.append(
                "Strict complementarity does not hold, and is not needed: the active A_j have the "
                "same null space."
            )
        else:
            argument.fail(
                "Theorem 5.1(iii)",
                "strict complementarity does not hold, and the active A_j differ in null space",
            )
    if (local := outer_bounds(site)) is None:
        argument.fail("Theorem 5.1(i)", "second differences at x do not settle")
    elif _vanishes(*local):
        least = _shown(*local)
        argument.fail("Theorem 5.1(ii)", f"a g_j is not strongly convex; at x, l is {least}")
    if argument.failures or local is None:
        return None

    smallest, largest = gram_bounds(site)
    gamma, hypotheses = float(gammas[0]), ("Theorem 5.1(ii)", "Theorem 5.1(iv)")
    least_bend = argument.choose(
        "l", local[0], gamma / smallest if smallest else np.inf, hypotheses
    )
    most_bend = argument.choose("L", local[1], gamma / largest, hypotheses)
    argument.constants |= {"sigma+": smallest, "max norm": largest}
    argument.notes.append("Assumed, since it is not local: (ii) and (iii) also hold away from x.")
    if argument.failures:
        return None
    return max(1 - least_bend / most_bend * smallest / largest, 0.0)


def _gammas_of_rows(gammas: Array, site: Site) -> Array:
    """Return the gamma of each active row."""
    owners = origins(site.pieces)
    if gammas.size not in (1, owners.max() + 1):
        raise ValueError(
            f"algorithm.gamma must be one number or one for each of the objective's "
            f"{owners.max() + 1} pieces, got {gammas.size}"
        )
    return np.broadcast_to(gammas, owners.max() + 1)[owners[site.rows]]


def _is_solution(argument: Argument, site: Site, hypothesis: str) -> bool:
    if site.multipliers is None:
        argument.fail(hypothesis, "no stationary point was found near x. Pass a solution")
    elif not site.pieces.fixed:
        argument.notes.append(
            "The active index points stand for the pieces. The paper states the semi-infinite "
            "case (eq. 59) by analogy, and refers elsewhere for its proof."
        )
    return site.multipliers is not None


def _doubt(local: Estimate, value: float) -> float:
    return local.error + _SLACK * abs(value)


def _resolution(lower: Estimate, upper: Estimate) -> float:
    return 3 * lower.error + _FLAT * upper.value


def _vanishes(lower: Estimate, upper: Estimate) -> bool:
    return not lower.value > _resolution(lower, upper)


def _shown(lower: Estimate, upper: Estimate) -> str:
    """Return a constant that is negative, or too small to tell from 0."""
    if lower.value < -(resolution := _resolution(lower, upper)):
        return number(lower.value, 4)
    return f"0, to within {resolution:.0e}"
