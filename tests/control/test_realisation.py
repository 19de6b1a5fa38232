import control
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

from designopt.control.linsys.matrices import Matrices
from designopt.control.linsys.realisation import realise
from designopt.control.linsys.response import Factorised
from designopt.control.linsys.secular import Updated, Updater
from tests.control.judges import response, s

OMEGA = np.geomspace(0.013, 77, 9)


def test_transfer_matrices_come_out_minimal():
    rng = np.random.default_rng(0)
    for k in range(20):
        states, outputs, inputs = rng.integers(1, 7), *rng.integers(1, 4, 2)
        a = rng.normal(size=(states, states))
        a[:, 0] *= k % 3 > 0  # an integrator in some
        b, c = rng.normal(size=(states, inputs)), rng.normal(size=(outputs, states))
        tops = [
            scipy.signal.ss2tf(a, b, c, np.zeros((outputs, inputs)), j)[0] for j in range(inputs)
        ]
        system = control.tf(
            np.transpose(tops, (1, 0, 2)).tolist(), [[np.poly(a)] * inputs] * outputs
        )
        found = realise(system, "system")
        assert len(found.a) == states
        assert found.at(1j * OMEGA) == pytest.approx(response(system, OMEGA), rel=1e-7)


def test_a_weighted_plant_keeps_each_unstable_pole_once():
    rng = np.random.default_rng(0)
    for _ in range(30):
        speed = 10 ** rng.uniform(-4, 4)
        p, integrators = s / speed, int(rng.integers(3))
        poles = rng.choice([-1, -1, 1], 3) * 10 ** rng.uniform(-2, 2, 3)
        plant = 10 ** rng.uniform(-3, 3) / (
            p**integrators * (p - poles[0]) * (p - poles[1]) * (p - poles[2])
        )
        first, third, zero = (p + 1) / (p + 1e-3), (p + 2) / (p + 77), 0 * s
        table = [[first, -first * plant], [zero, third * plant], [zero + 1, -plant]]
        found = np.linalg.eigvals(realise(control.combine_tf(table), "P").a) / speed
        assert np.sum(found.real > -1e-4) == integrators + np.sum(poles > 0)


def test_a_near_cancellation_is_kept():
    assert len(realise((s - 1.0001) / (s**2 - 1), "system").a) == 2


@pytest.mark.parametrize("size", [4, 30])
@pytest.mark.parametrize("spread", [0, 1e-7, 1e-3, 1])
def test_responses_are_right_however_defective_the_modes(size, spread):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    chain = np.eye(size, k=1) - np.diag(1.5 + spread * np.arange(size))
    b, c = rng.normal(size=(size, 3)), rng.normal(size=(2, size))
    system = Matrices(basis @ chain @ basis.T, b, c, np.ones((2, 3)))
    for each in (system, system.transposed()):
        expected = response(control.ss(*each), OMEGA)
        assert Factorised(each, 0.0).part()(1j * OMEGA) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(("inputs", "outputs"), [(1, 2), (2, 2), (4, 3)])
@pytest.mark.parametrize("size", [1e-3, 1, 100])
def test_low_rank_update_of_a_large_plant_equals_lapack(inputs, outputs, size):
    rng = np.random.default_rng(0)
    a = scipy.linalg.block_diag(
        *([[-0.02 * w, w], [-w, -0.02 * w]] for w in np.geomspace(1, 1e3, 35)),
        -np.diag(np.geomspace(0.1, 50, 10)),
    )
    b, c = rng.normal(size=(80, inputs)), rng.normal(size=(outputs, 80))
    b[:2], c[:, -1] = 0, 0  # hidden modes
    gain, d = size * rng.normal(size=(inputs, outputs)), np.zeros((outputs, inputs))
    base = Factorised(Matrices(a, b, c, d), 0.0)
    closed = base.system._replace(a=base.system.a + base.system.b @ gain @ base.system.c)
    found = Updater.of(base, inputs, outputs).closed(closed, gain)
    poles = np.linalg.eigvals(a + b @ gain @ c)
    assert isinstance(found, Updated)
    assert (np.abs(poles[:, None] - found.poles).min(axis=1) < 1e-9 * np.abs(poles)).all()
    assert found.stable == (poles.real.max() < 0)
    assert found.part()(1j * OMEGA) == pytest.approx(closed.at(1j * OMEGA), rel=1e-8)
