"""Groups of columns that share no row, so that one difference measures them all.

See Curtis, Powell and Reid, *On the estimation of sparse Jacobian matrices*, IMA J. Appl. Math. 13,
1974.
"""

import numpy as np

from designopt._arrays import Rows
from designopt._matrices import Matrix


def colours(pattern: Matrix) -> Rows:
    """Return a group for each column, chosen greedily; -1 for a column with no entry."""
    columns = pattern.tocsc()
    rows, starts = columns.indices.tolist(), columns.indptr.tolist()
    taken = [0] * pattern.shape[0]  # for each row, one bit for each group that it has met
    found = np.full(pattern.shape[1], -1, np.intp)
    for column in np.diff(columns.indptr).nonzero()[0].tolist():
        own, used = rows[starts[column] : starts[column + 1]], 0
        for row in own:
            used |= taken[row]
        free = ~used & (used + 1)
        for row in own:
            taken[row] |= free
        found[column] = free.bit_length() - 1
    return found
