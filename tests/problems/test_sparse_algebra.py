"""Sparse quadratic programs and measured Hessians, against dense solvers and closed forms."""

import numpy as np
import pytest
import scipy.sparse as sp

import designopt as do
from designopt._matrices import columns_times
from designopt.problems.projection import least_distance
from designopt.problems.sparse.colouring import colours
from designopt.problems.sparse.hessian import Hessian
from designopt.problems.sparse.kkt import KKT, convex_kkt

N = 400


@pytest.mark.parametrize("seed", range(8))
def test_the_shortest_step_is_that_of_the_dense_method(seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(-2, 3, (30, 20)) * (rng.random((30, 20)) < 0.2) * 1.0
    rows = np.r_[rows, -rows[:5], rows[5:8], [rows[0] + rows[1]]]  # equalities, repeats, a sum
    room = rng.integers(0, 2, len(rows)) * (np.arange(len(rows)) % 30 >= 5)
    excess = -rows @ rng.integers(-3, 4, 20) - room
    dense = least_distance(rows, excess, 1e-14)
    assert least_distance(sp.csr_array(rows), excess, 1e-14) == pytest.approx(dense, abs=1e-9)


@pytest.mark.parametrize("rows", [[[1, 0], [-1, 0], [0, 1]], [[1, 1], [-1, 0], [0, -1]]])
def test_rows_that_conflict(rows):
    assert least_distance(sp.csr_array(np.array(rows, float)), np.ones(3)) is None


def test_a_long_chain_of_rows_is_met_to_round_off():
    n = 3000
    rows = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    wanted = np.sin(np.pi * np.arange(1, n + 1) / (n + 1))
    step, _ = KKT(sp.eye_array(n, format="csr"), rows).solve(np.zeros(n), rows @ wanted)
    assert step == pytest.approx(wanted, abs=1e-7)


def test_inertia_tells_curvature_along_the_rows():
    saddle = sp.csr_array(np.diag([1.0, -1.0]))
    assert convex_kkt(saddle, sp.csr_array([[0.6, 0.8]]))
    assert not convex_kkt(saddle, sp.csr_array([[0.8, 0.6]]))


def test_no_row_has_two_columns_of_one_colour():
    pattern = sp.random_array((200, 150), density=0.02, rng=0, format="csr")
    found = colours(pattern)
    for columns in np.split(pattern.indices, pattern.indptr[1:-1]):
        assert np.unique(found[columns]).size == columns.size
    assert found.max() < 20


def measured(gradient, x, context=None):
    """Return the Hessian of one function, which only its gradient matters to."""
    context = context or do.Context.unbounded(x.size)
    pieces = do.finite_max(lambda x: 0.0, gradient).pieces(x, context)
    return Hessian(pieces, np.ones(1), np.ones(x.size))


def grid():
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(20, 20))
    return sp.kronsum(line, line).toarray()


def arrow():
    matrix = np.diag(np.arange(1.0, N + 1))
    matrix[7], matrix[:, 7] = np.cos(np.arange(N)), np.cos(np.arange(N))
    return matrix


@pytest.mark.parametrize("matrix", [grid(), arrow(), np.eye(N)[::-1]])
def test_the_pattern_of_a_sum_is_found_in_few_calls(matrix):
    context = do.Context.unbounded(N)
    found = measured(lambda x: matrix @ x, np.ones(N), context)
    assert not found.unknown
    assert found.matrix.toarray() == pytest.approx(matrix, abs=1e-5)
    assert context.njev < N / 2


def test_a_dense_hessian_is_only_multiplied():
    found = measured(lambda x: x + x.sum(), np.ones(N))
    assert found.unknown > 0 and not found.matrix.nnz
    assert found.times(np.arange(N) * 1.0) == pytest.approx(
        np.arange(N) + N * (N - 1) / 2, rel=1e-5
    )


def test_entries_that_a_branch_hid_are_found_later():
    def gradient(x):
        return x + np.maximum(x + x[::-1], 0)

    context = do.Context.unbounded(N)
    assert measured(gradient, -np.ones(N), context).matrix.nnz == N
    later = measured(gradient, np.ones(N), context).matrix.toarray()
    assert later == pytest.approx(2 * np.eye(N) + np.eye(N)[::-1], abs=1e-6)


def test_probes_narrow_where_higher_derivatives_are_huge():
    def gradient(x):
        return -np.diff(np.tanh(1e5 * np.diff(np.r_[0, x, 0])))

    context = do.Context.unbounded(N)
    for _ in range(3):
        found = measured(gradient, np.zeros(N), context)
    assert found.matrix.diagonal() == pytest.approx(2e5, rel=1e-6)


def test_scaled_copies_survive_the_sorting_of_their_source():
    source = sp.csr_array(([1.0, 2.0], [1, 0], [0, 2]))
    scaled = columns_times(source, np.array([10.0, 100.0]))
    source.sort_indices()
    assert scaled.toarray().tolist() == [[20, 100]]
