"""The bounds on mu, against closed forms and against each other."""

import control
import numpy as np
import pytest

from designopt.control.linsys.matrices import Matrices
from designopt.control.linsys.mu import Blocks, closed_form, derivative, upper_bound
from designopt.control.linsys.mu_lower import lower_bound
from designopt.control.linsys.mu_sweep import sweep


def drawn(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, 2)) @ [1, 1j]


def test_rank_one_has_a_closed_form_in_any_units():
    a, b = drawn(0, 2, 6, 5)
    units = np.repeat([1e-7, 1.0, 1e9], [1, 2, 2])
    m = (a * units)[:, :, None] * (b / units)[:, None]
    parts = slice(1), slice(1, 3), slice(3, 5)
    true = sum(np.linalg.norm(a[:, k], axis=1) * np.linalg.norm(b[:, k], axis=1) for k in parts)
    assert upper_bound(m, Blocks((1, 2, 2), (1, 2, 2)), 1e-9).values == pytest.approx(true, 1e-7)


def test_scalings_may_have_no_optimum():
    blocks, m = Blocks((1,) * 3, (1,) * 3), np.triu(drawn(1, 4, 3, 3))
    diagonal = np.abs(np.diagonal(m, axis1=1, axis2=2)).max(axis=1)
    assert upper_bound(m, blocks, 1e-9).values == pytest.approx(diagonal, 1e-7)
    cycle = np.roll(np.diag([1.0, 2, 32]), 1, axis=0)
    values = upper_bound(np.array([cycle, np.triu(m[0], 1), 0 * cycle]), blocks, 1e-9).values
    assert values == pytest.approx([4, 0, 0], abs=1e-7)


@pytest.mark.parametrize("skewed", [False, True])
def test_two_scalar_blocks_agree_with_their_closed_form(skewed):
    m, blocks = drawn(2, 30, 2, 2) / 2, Blocks((1, 1), (1, 1), skewed)
    values = closed_form(m, blocks)
    assert np.isinf(values).any() == skewed
    assert upper_bound(m, blocks, 1e-9).values == pytest.approx(values, 1e-7)


@pytest.mark.parametrize("real", [False, True])  # a real matrix often has its optimum at a kink
def test_a_perturbation_attains_the_worst_case_of_three_blocks(real):
    blocks, matrices = Blocks((1, 2, 3), (2, 1, 2), True), drawn(3, 4, 6, 5) / 6
    matrices = matrices.real + 0j if real else matrices
    for m, upper in zip(matrices, upper_bound(matrices, blocks, 1e-9).values, strict=True):
        lower, delta = lower_bound(m, blocks)
        assert not delta[:2, 1:].any() and not delta[2:, :1].any()
        assert np.linalg.norm(delta, 2) < 1 + 1e-12
        closed = m[3:, 3:] + m[3:, :3] @ delta @ np.linalg.solve(
            np.eye(3) - m[:3, :3] @ delta, m[:3, 3:]
        )
        assert np.linalg.norm(closed, 2) == pytest.approx(lower, 1e-9)
        # At a kink the ascent converges slowly, and stops a little short.
        assert upper * (1 - (1e-4 if real else 1e-5)) < lower < upper * (1 + 1e-8)


def test_many_blocks_agree_with_slicot():
    slycot = pytest.importorskip("slycot")
    sizes, matrices = (1, 1, 1, 2, 1), drawn(4, 5, 6, 6)
    theirs = [slycot.ab13md(m, np.array(sizes), np.full(5, 2))[0] for m in matrices]
    assert upper_bound(matrices, Blocks(sizes, sizes), 1e-9).values == pytest.approx(theirs, 1e-6)


@pytest.mark.parametrize("skewed", [False, True])
def test_the_derivative_needs_none_of_the_scalings(skewed):
    blocks, (m, change) = Blocks((1, 1, 2), (1, 1, 3), skewed), drawn(5, 2, 6, 4, 5) / 6
    bound = upper_bound(m, blocks, 1e-13, 4e3)
    above, below = (upper_bound(m + h * change, blocks, 1e-13, 4e3).values for h in (1e-5, -1e-5))
    slopes = (derivative(m, blocks, bound, 4e3) * change).sum(axis=(1, 2)).real
    assert slopes == pytest.approx((above - below) / 2e-5, abs=1e-5)


@pytest.mark.parametrize(("height", "below"), [(0.999, True), (1.001, False)])
def test_the_sweep_sees_a_resonance_between_grid_points(height, below):
    # mu is the geometric mean of the couplings, and their ratio changes a millionfold.
    s = control.tf("s")
    spike = height**2 * 2e-5 * 3 * s / (s**2 + 2e-5 * 3 * s + 9)
    ratio = (s + 1e-2) / (s + 10)
    couplings = control.append(control.ss(spike) * control.ss(ratio), control.ss(1 / ratio))
    system = Matrices(couplings.A, couplings.B, couplings.C[::-1], couplings.D[::-1])
    found = sweep(
        lambda omega: system.at(1j * omega),
        system,
        0.0,
        Blocks((1, 1), (1, 1)),
        np.array([0, 1, 1e100]),
        3000,
    )
    assert found.covered == below
    assert found.above == pytest.approx([] if below else [3], 1e-5)
