import numpy as np
import pytest
import scipy.sparse
from scipy.optimize import minimize

import designopt as do

RNG = np.random.default_rng(3)
EQUAL = RNG.normal(size=(6, 3, 4)), RNG.normal(size=(6, 3))
UNEQUAL = (
    [RNG.normal(size=(k, 4)) for k in (1, 3, 2, 5)],
    [RNG.normal(size=k) for k in (1, 3, 2, 5)],
)


def optimum(matrices, offsets):
    """By SLSQP on the epigraph form."""

    def slack(v):
        pairs = zip(matrices, offsets, strict=True)
        return [v[-1] - np.sum(np.abs(a @ v[:-1] + b) ** 2) for a, b in pairs]

    start = np.r_[np.zeros(4), 50]
    limits = {"type": "ineq", "fun": slack}
    return minimize(lambda v: v[-1], start, constraints=limits, method="SLSQP", tol=1e-13).fun


def square(z):
    return np.sum(z**2, axis=-1)


def double(z):
    return 2 * z


@pytest.mark.parametrize("derivative", [{"gradient": double}, {}, {"complex_step": True}])
@pytest.mark.parametrize("form", [np.array, list, lambda a: [*map(scipy.sparse.csr_matrix, a)]])
def test_one_g_for_all(form, derivative):
    function = do.composite_max(square, form(EQUAL[0]), offsets=EQUAL[1], **derivative)
    result = do.minimize(function, np.ones(4))
    assert result.success
    assert result.fun == pytest.approx(optimum(*EQUAL), rel=1e-7)


@pytest.mark.parametrize("gradient", [[double] * 4, None])
@pytest.mark.parametrize("form", [np.array, scipy.sparse.coo_array])
def test_a_g_for_each_matrix_of_its_own_height(form, gradient):
    matrices = [form(UNEQUAL[0][0]), *UNEQUAL[0][1:]]
    result = do.minimize(
        do.composite_max([square] * 4, matrices, gradient, offsets=UNEQUAL[1]), np.ones(4)
    )
    assert result.success
    assert result.fun == pytest.approx(optimum(*UNEQUAL), rel=1e-7)


def test_a_subclass_with_unequal_heights():
    class Squares(do.CompositeMax):
        matrices, offsets = UNEQUAL

        def g(self, z):
            return [each @ each for each in z]

        def gradient(self, z):
            return [2 * each for each in z]

    assert not do.check_jacobian(Squares(), np.ones(4))
    assert do.minimize(Squares(), np.ones(4)).fun == pytest.approx(optimum(*UNEQUAL), rel=1e-7)


def test_complex_matrices():
    matrices = EQUAL[0] + 1j * EQUAL[0][::-1]
    function = do.composite_max(lambda z: square(np.abs(z)), matrices, double, offsets=EQUAL[1])
    assert do.minimize(function, np.ones(4)).fun == pytest.approx(
        optimum(matrices, EQUAL[1]), rel=1e-7
    )


def test_a_common_null_space():
    basis = np.random.default_rng(0).normal(size=(4, 7))
    result = do.minimize(
        do.composite_max(square, EQUAL[0] @ basis, double, offsets=EQUAL[1]), np.ones(7)
    )
    assert result.success
    assert result.fun == pytest.approx(optimum(*EQUAL), rel=1e-7)
    assert np.abs(result.x).max() < 100


def test_many_pieces_agree_with_the_finite_form():
    centres = np.random.default_rng(1).normal(size=(3000, 5))
    matrices = np.broadcast_to(np.eye(5), (3000, 5, 5))
    composite = do.minimize(
        do.composite_max(square, matrices, double, offsets=-centres), np.ones(5)
    )
    finite = do.minimize(lambda x: square(x - centres), np.ones(5))
    assert composite.success
    assert composite.fun == pytest.approx(finite.fun, rel=1e-8)


def test_the_matrices_are_offered():
    function = do.composite_max([square] * 4, UNEQUAL[0])
    pieces = function.pieces(np.ones(4), do.Context.unbounded(4))
    assert all(np.array_equal(pieces.matrix(j), a) for j, a in enumerate(UNEQUAL[0]))
