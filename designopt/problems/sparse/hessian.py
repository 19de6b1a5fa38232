"""The Lagrangian's sparse Hessian, from differences of gradients along groups of variables."""

import copy
from weakref import WeakKeyDictionary

import attrs
import numpy as np
import scipy.sparse

from designopt._arrays import EPS, Array, Rows
from designopt._matrices import Matrix, column_maxima, row_counts, rows_times
from designopt.problems.base import Movable, Pieces, sparse_jacobian, weighted_leaves
from designopt.problems.context import Context
from designopt.problems.derivatives.differences import precision
from designopt.problems.projection import least_distance
from designopt.problems.sparse.colouring import colours

# The width of a probe over the root of the gradients' precision, at first and at least, and the
# factor by which it shrinks when higher derivatives show
_WIDTH, _LEAST_WIDTH, _NARROWING = 7.0, 7e-4, 30.0
_SURVEY_WIDTH = 1e-3  # of the probes that only ask whether an entry is zero
# A variable that is coupled to more others than this is a hub, and is probed alone. With more hubs
# than this the Hessian is dense.
_CROWDED = 60
_SURE = 16  # a variable that feels every one of this many groups, or more, is a hub too
_SPLIT = 4  # the parts into which a group of variables is cut while its couplings are sought
# Errors of a product with the Hessian: beyond the first it is measured from both sides, and beyond
# the second the pattern lacks entries.
_SKEW, _MISMATCH = 1e-6, 1e-2
_MOST_SURVEYS = 5  # a function with branches shows other entries at other points


class Hessian:
    """The second derivatives of ``weights @ pieces``, in units of `sizes`.

    Attributes
    ----------
    matrix : CSR matrix
        The sum over the functions whose Hessians are sparse.
    unknown : float
        The typical curvature of the others, which only `times` sees; 0 if there are none.
    bends : ndarray
        For each variable, about the largest curvature that any row has in it, times that row's
        `importance`.
    """

    def __init__(
        self, pieces: Pieces, weights: Array, sizes: Array, importance: Array | None = None
    ) -> None:
        self.matrix = scipy.sparse.csr_array((sizes.size, sizes.size))
        self.unknown, self.bends = 0.0, np.zeros(sizes.size)
        self._dense: list[_Probe] = []
        ranks = weighted_leaves(pieces, weights if importance is None else importance, signed=False)
        for (leaf, own), (_, rank) in zip(weighted_leaves(pieces, weights), ranks, strict=True):
            if isinstance(leaf, Movable) and (own.any() or rank.any()):
                self._add(leaf, own, rank, sizes)

    def _add(self, leaf: Pieces, weights: Array, importance: Array, sizes: Array) -> None:
        known = _KNOWN.setdefault(leaf.context, _Knowledge())
        probe = _Probe(leaf, weights, sizes, known.width * precision(leaf.context) ** 0.5)
        if (jacobian := probe.jacobian_at(probe.trial)) is None:
            return
        changes = rows_times(jacobian - probe.jacobian, importance)
        bends = np.nan_to_num(column_maxima(changes), posinf=0.0) * sizes * probe.inverse
        self.bends = np.maximum(self.bends, np.abs(bends))
        if not (change := probe.change(probe.trial, jacobian)).any():
            return
        if (matrix := _measured(probe, change, known)) is not None:
            self.matrix += matrix
        else:
            self._dense.append(probe)
            self.unknown += float(np.linalg.norm(change) / np.linalg.norm(probe.trial))

    def times(self, vector: Array) -> Array:
        """Return the whole Hessian times `vector`, at one evaluation for each dense function."""
        return sum((each.times(vector) for each in self._dense), self.matrix @ vector)


class _Probe:
    """Changes of one function's weighted gradient, around a point with room for steps of `width`.

    Attributes
    ----------
    step, trial : ndarray
        Steps that share no symmetry of the problem, and are zero for fixed variables. Parts of the
        first measure the Hessian, and the second tests it.
    noise : ndarray
        The error of a change.
    """

    def __init__(self, leaf: Pieces, weights: Array, sizes: Array, width: float) -> None:
        assert isinstance(leaf, Movable)
        self.leaf, self.moved_to, self.weights, self.sizes = leaf, leaf.moved_to, weights, sizes
        context = leaf.context
        reach = np.minimum(width * sizes, (context.upper - context.lower) / 4)
        self.x, self.reach = _with_room(leaf, reach), reach / sizes
        self.step, self.trial = self.reach * _scattered(2, sizes.size)
        self.inverse = np.divide(1, self.step, out=np.zeros(sizes.size), where=self.step != 0)
        self.jacobian = sparse_jacobian(leaf)
        if (self.x != leaf.x).any() and (inner := self.jacobian_at(0 * self.step)) is not None:
            self.jacobian = inner
        self.gradient = weights @ self.jacobian
        terms, error = np.abs(weights) @ abs(self.jacobian) * sizes, precision(context)
        self.noise = 10 * error * (terms if error == EPS else np.full(terms.size, terms.max()))

    def reversed(self) -> "_Probe":
        """Return the probe with the opposite step."""
        other = copy.copy(self)
        other.step, other.inverse = -self.step, -self.inverse
        return other

    def jacobian_at(self, step: Array) -> Matrix | None:
        """Return the Jacobian after `step`, or None where the function is undefined."""
        context = self.leaf.context
        there = self.moved_to(np.clip(self.x + step * self.sizes, context.lower, context.upper))
        return sparse_jacobian(there) if abs(there.value) < np.inf else None

    def change(self, step: Array, jacobian: Matrix | None = None) -> Array:
        """Return what `step` does to the gradient, with zeros for noise and undefined entries."""
        if jacobian is None and (jacobian := self.jacobian_at(step)) is None:
            return np.zeros(step.size)
        change = (self.weights @ jacobian - self.gradient) * self.sizes
        return np.where((np.abs(change) > self.noise) & np.isfinite(change), change, 0.0)

    def times(self, vector: Array) -> Array:
        """Return the Hessian times `vector`."""
        free = self.reach > 0
        if not (width := (np.abs(vector[free]) / self.reach[free]).max(initial=0.0)):
            return np.zeros(vector.size)
        return self.change(vector * free / width) * width


def _scattered(*shape: int) -> Array:
    """Return fixed numbers of magnitude 0.5 to 1, with no pattern that a stencil could cancel."""
    numbers = np.random.default_rng(0).uniform(-0.5, 0.5, shape)
    return numbers + np.copysign(0.5, numbers)


def _with_room(leaf: Pieces, reach: Array) -> Array:
    """Return a point near x from which each variable may move by `reach`, either way.

    If the kept inequalities leave no such room, `reach` is set to zero.
    """
    context = leaf.context
    x = np.clip(leaf.x, context.lower + reach, context.upper - reach)
    if context.kept is None:
        return x
    matrix, limit = scipy.sparse.csr_array(context.kept[0]), context.kept[1]
    unit = scipy.sparse.eye_array(x.size)
    rows = scipy.sparse.vstack([matrix, unit, -unit], "csr")
    excess = rows @ x + abs(rows) @ reach - np.concatenate((limit, context.upper, -context.lower))
    if (move := least_distance(rows @ scipy.sparse.diags_array(reach), excess)) is None:
        reach[:] = 0.0
        return leaf.x
    return x + move * reach


@attrs.define(eq=False)
class _Pattern:
    """Where a function's Hessian may have entries, and the group in which each variable moves."""

    couplings: Matrix
    hubs: Array
    groups: Rows

    @classmethod
    def of(cls, couplings: Matrix, hubs: Array) -> "_Pattern":
        among = scipy.sparse.csr_array(hubs[None] * 1.0)
        couplings = (couplings + couplings.T + among.T @ among).tocsr()
        groups = colours(couplings[(~hubs).nonzero()[0]])
        groups[hubs] = groups.max() + 1 + np.arange(np.count_nonzero(hubs))
        return cls(couplings, hubs, groups)

    def measure(self, probe: _Probe) -> Matrix:
        """Return the Hessian. A hub's row mixes each group's members, so its column stands in."""
        changes = _changes(probe, self.groups)
        rows, columns = self.couplings.nonzero()
        halves = np.where(self.hubs[rows] == self.hubs[columns], 0.5, 1.0 * self.hubs[columns])
        values = changes[self.groups[columns], rows] * probe.inverse[columns] * halves
        matrix = scipy.sparse.csr_array((values, (rows, columns)), shape=self.couplings.shape)
        return (matrix + matrix.T).tocsr()


@attrs.define(eq=False)
class _Knowledge:
    """What a run has learnt of one function. After a survey, no `pattern` means a dense Hessian."""

    pattern: _Pattern | None = None
    surveys: int = 0
    settled: bool = False  # whether the last survey found nothing new
    width: float = _WIDTH
    error: float = np.inf  # relative, when the width last changed


_KNOWN: WeakKeyDictionary[Context, _Knowledge] = WeakKeyDictionary()


def _changes(probe: _Probe, groups: Rows) -> Array:
    """Return a row for each group with the change that it causes, and a last row of zeros."""
    changes = np.zeros((groups.max() + 2, groups.size))
    for group in np.unique(groups[groups >= 0]).tolist():
        changes[group] = probe.change(probe.step * (groups == group))
    return changes


def _measured(probe: _Probe, change: Array, known: _Knowledge) -> Matrix | None:
    """Return the Hessian if a sparse pattern accounts for the `change` along the probe's trial."""
    if not known.surveys:
        known.pattern, known.surveys = _survey(probe, None), 1
    while (pattern := known.pattern) is not None:
        matrix = pattern.measure(probe)
        noise = probe.noise + 10 * EPS * abs(matrix) @ np.abs(probe.x / probe.sizes)
        if _accounts_for(matrix, probe.trial, change, noise, _SKEW):
            return matrix
        # Higher derivatives are huge on a fine grid. Central differences cancel the third.
        backwards = probe.reversed()
        matrix = (matrix + pattern.measure(backwards)) / 2
        central = (change - probe.change(-probe.trial)) / 2
        if _accounts_for(matrix, probe.trial, central, noise, _SKEW):
            return matrix
        if not _accounts_for(matrix, probe.trial, central, noise, _MISMATCH):
            if known.surveys < _MOST_SURVEYS:
                found = known.pattern = _survey(probe, pattern)
                known.surveys += 1
                known.settled = bool(found and found.couplings.nnz == pattern.couplings.nnz)
                if not known.settled:
                    continue
            elif not known.settled:
                break
        # The error may also be noise, which a narrower probe makes worse.
        error = float(np.linalg.norm(matrix @ probe.trial - central) / np.linalg.norm(change))
        factor = 1 / _NARROWING if error < known.error else _NARROWING
        known.width, known.error = min(max(known.width * factor, _LEAST_WIDTH), _WIDTH), error
        return matrix
    return None


def _accounts_for(matrix: Matrix, step: Array, change: Array, noise: Array, share: float) -> bool:
    error = np.linalg.norm((matrix @ step - change)[step != 0])
    return bool(error <= share * np.linalg.norm(change) + 3 * np.linalg.norm(noise))


def _survey(near: _Probe, earlier: _Pattern | None) -> _Pattern | None:
    """Find which variables each entry of the gradient depends on; None if that is most of them.

    Short rows of the Jacobian name the candidates. Otherwise the variables that an entry feels are
    found by cutting them into ever smaller groups.
    """
    leaf, sizes, size = near.leaf, near.sizes, near.sizes.size
    weights = _scattered(leaf.values.size)
    if earlier:  # at x, where that pattern failed
        probe = _Probe(leaf, weights, sizes, float(near.reach.max()))
    else:  # aside, since at x a product with a zero would hide a coupling
        aside = _Probe(leaf, weights, sizes, 3 * _SURVEY_WIDTH)
        there = aside.moved_to(aside.x + aside.step * sizes)
        probe = _Probe(there if abs(there.value) < np.inf else leaf, weights, sizes, _SURVEY_WIDTH)
    jacobians = near.jacobian, probe.jacobian, probe.jacobian_at(probe.trial)
    stored: Matrix = sum(abs(each) for each in jacobians if each is not None)
    hubs = np.zeros(size, bool)
    if row_counts(stored).max() <= _CROWDED:
        candidates, length = (stored.T @ stored).tocsr(), 1
        hubs = row_counts(candidates) > _CROWDED * _SPLIT
    else:
        length = _SPLIT ** int(np.log(max(size - 1, 1)) / np.log(_SPLIT))
        candidates = scipy.sparse.csr_array(np.ones((size, -(-size // length))))
    while np.count_nonzero(hubs) <= _CROWDED:
        rows, blocks = candidates.nonzero()
        rows, blocks = rows[~hubs[rows]], blocks[~hubs[rows]]
        groups = colours(_marks(rows, blocks, candidates.shape))
        felt = _changes(probe, groups[np.arange(size) // length])[groups[blocks], rows] != 0
        rows, blocks = rows[felt], blocks[felt]
        if length == 1:
            couplings = _marks(rows, blocks, (size, size))
            if earlier:
                couplings, hubs = couplings + earlier.couplings, hubs | earlier.hubs
            return _Pattern.of(couplings, hubs)
        hubs |= np.bincount(rows, minlength=size) >= np.clip(candidates.shape[1], _SURE, _CROWDED)
        length //= _SPLIT
        count, parts = -(-size // length), (_SPLIT * blocks[:, None] + np.arange(_SPLIT)).ravel()
        candidates = _marks(rows.repeat(_SPLIT)[parts < count], parts[parts < count], (size, count))
    return None


def _marks(rows: Rows, columns: Rows, shape: tuple[int, int]) -> Matrix:
    return scipy.sparse.csr_array((np.ones(rows.size), (rows, columns)), shape=shape)
