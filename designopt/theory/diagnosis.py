"""Which of the paper's regularity conditions hold at a solution."""

from collections.abc import Callable
from itertools import combinations, islice
from typing import Any

import attrs
import numpy as np
from numpy.typing import ArrayLike

from designopt._arrays import TINY, Array
from designopt.problems.base import MaxFunction
from designopt.report import Report, Table, counted, number, vector
from designopt.result import ActivePiece, Result
from designopt.theory.pointwise import Printable, active_pieces, active_table
from designopt.theory.stationary import Site, binding_constraints, survey

_MOST_SUBSET_ENTRIES = 1_000_000


@attrs.frozen(eq=False, kw_only=True)
class Diagnosis(Printable):
    """The structure of a solution, from `diagnose`.

    If the point is not stationary, every property is False and `subspace` is None.

    Attributes
    ----------
    x : ndarray
        The refined solution, which everything here describes; or else the point that was given.
    fun : float
        psi there.
    stationary : bool
        Whether eq. 12 holds.
    active : tuple of ActivePiece
        The pieces that attain psi. A multiplier is positive if it is so in any member of U, so
        the pieces with one make up J of eq. 14.
    unique_multipliers : bool
        Whether U is a single point.
    strict_complementarity : bool
        Whether every member of U is positive on every active piece (eq. 13).
    affinely_independent : bool
        Whether the active gradients are: Theorem 3.1 (iii).
    haar : bool or None
        Whether every subset of the active gradients has the largest possible rank. None if there
        are too many subsets to try, and those tried have.
    subspace : ndarray, shape (n, k), or None
        An orthonormal basis of the directions orthogonal to the gradients of J. Hypothesis 3.2
        asks for curvature only there. At a Haar point k is 0.
    null_space, active_null_space : ndarray, shape (n, k), or None
        An orthonormal basis of the null space that all the A_j share, and of the one that the
        active A_j share. None if one of those pieces has no matrix.

    Examples
    --------
    >>> from designopt.theory import diagnose
    >>> print(diagnose(lambda x: [1 + x[0], 1 - 3 * x[0]], [0]))
    A stationary point with worst case 1 and 2 active pieces.
    <BLANKLINE>
    function   at  value  multiplier
    ---------  --  -----  ----------
    objective  0       1        0.75
    objective  1       1        0.25
    <BLANKLINE>
    property                        found
    ------------------------------  -----------
    unique multipliers              yes
    strict complementarity          yes
    affinely independent gradients  yes
    Haar point                      yes
    subspace of Hypothesis 3.2      dimension 0
    <BLANKLINE>
    x: [0]
    """

    x: Array
    fun: float
    stationary: bool
    active: tuple[ActivePiece, ...] = attrs.field(repr=False)
    unique_multipliers: bool
    strict_complementarity: bool
    affinely_independent: bool
    haar: bool | None
    subspace: Array | None = attrs.field(repr=False)
    null_space: Array | None = attrs.field(repr=False)
    active_null_space: Array | None = attrs.field(repr=False)

    def _report(self) -> Report:
        answers = {
            "unique multipliers": self.unique_multipliers,
            "strict complementarity": self.strict_complementarity,
            "affinely independent gradients": self.affinely_independent,
            "Haar point": self.haar,
        }
        spaces = {
            "subspace of Hypothesis 3.2": self.subspace,
            "null space of all the A_j": self.null_space,
            "null space of the active A_j": self.active_null_space,
        }
        words = {True: "yes", False: "no", None: "undecided"}
        rows = [(name, words[each]) for name, each in answers.items() if self.stationary]
        rows += [(name, f"dimension {s.shape[1]}") for name, s in spaces.items() if s is not None]
        state = "A stationary point" if self.stationary else "Not a stationary point,"
        pieces = counted(len(self.active), "active piece")
        return Report(
            f"{state} with worst case {number(self.fun)} and {pieces}.",
            [
                active_table(self.active),
                Table(("property", "found"), rows, "<<"),
                f"x: {vector(self.x)}",
            ],
        )


def diagnose(
    objective: MaxFunction | Callable[[Array], Any],
    x: ArrayLike | Result,
    *,
    scale: ArrayLike | None = None,
    tol: float = 1e-6,
) -> Diagnosis:
    """Find a solution's active set, and which regularity conditions hold there.

    The point is first refined, by at most 1% of `scale`, so an ordinary `Result` is accurate
    enough. As in the paper there are no constraints, and `objective` must be defined around x.

    Parameters
    ----------
    objective : MaxFunction or callable
    x : array_like or Result
        A solution, at which no constraint or bound binds.
    scale : float or array_like, optional
        The size of each variable. The default is what the run found for a `Result`, and
        ``max(abs(x), 1)`` for an array.
    tol : float
        Relative to `scale` and the slopes, what counts as zero in a multiplier or a rank.

    Returns
    -------
    Diagnosis

    Examples
    --------
    The third piece touches the minimum and carries no multiplier:

    >>> import designopt as do
    >>> pieces = lambda x: [x[1] ** 2 + x[0], x[1] ** 2 - x[0], x[1]]
    >>> found = do.theory.diagnose(pieces, do.minimize(pieces, [1, 2]))
    >>> [round(each.multiplier, 6) for each in found.active], found.strict_complementarity
    ([0.5, 0.5, 0.0], False)
    """
    if names := binding_constraints(x):
        raise ValueError(f"x must be a solution where no constraint binds, got one held by {names}")
    site = survey(objective, x, scale, tol)
    found, rows = site.multipliers, site.rows
    edges = site.gradients[1:] - site.gradients[0]
    independent = not edges.size or np.linalg.matrix_rank(edges, site.tol) == len(edges)
    return Diagnosis(
        x=site.pieces.x,
        fun=site.pieces.value,
        stationary=found is not None,
        active=active_pieces(site.pieces, rows, found.centre if found else np.zeros(rows.size)),
        unique_multipliers=found is not None and found.unique,
        strict_complementarity=strictly_complementary(site),
        affinely_independent=found is not None and bool(independent),
        haar=_is_haar(site),
        subspace=site.tangents() if found else None,
        null_space=site.null_space(),
        active_null_space=site.null_space(rows),
    )


def strictly_complementary(site: Site) -> bool:
    """Whether eq. 13 holds. A second member of U would lead to one that vanishes somewhere."""
    found = site.multipliers
    return found is not None and found.unique and bool(found.carrying.all())


def _is_haar(site: Site) -> bool | None:
    found, (count, n) = site.multipliers, site.gradients.shape
    if found is None or found.tangents.size:
        return False
    if count == n + 1:
        return strictly_complementary(site)
    # The test is made in a basis that whitens the gradients: a rank does not depend on the basis.
    gradients = np.linalg.qr(site.gradients)[0]
    lengths = np.linalg.norm(site.gradients, axis=1)
    if lengths.min() <= site.tol:
        return False
    gradients /= np.linalg.norm(gradients, axis=1, keepdims=True) + TINY
    subsets = combinations(range(count), n)
    tried = np.array(list(islice(subsets, 1 + _MOST_SUBSET_ENTRIES // n**2)))
    if np.linalg.svd(gradients[tried], compute_uv=False).min() <= site.tol:
        return False
    return True if next(subsets, None) is None else None
