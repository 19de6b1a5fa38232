"""LoopShape, and the improper and continuous weights that it needs."""

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.optimize import minimize

import designopt.control as dc
from designopt.control import plots
from designopt.control.testing import check_goal

s, ONE = control.tf("s"), control.tf(1, 1)
OMEGA = np.geomspace(1e-5, 1e3, 8000)
LAGS = 1 / (s + 1) ** 3
SAMPLED = control.c2d(control.ss(LAGS), 0.2)


def shape(gain, target):
    return max(np.abs(target / (1 + gain)).max(), np.abs(gain / (1 + gain) / target).max())


@pytest.mark.parametrize("target", [2 / s, control.ss(2 / s), lambda omega: 2 / omega])
@pytest.mark.parametrize(("gain", "expected"), [(2, 1), (1, 2), (6, 3)])
def test_an_integrator_is_off_target_by_the_ratio_of_the_gains(target, gain, expected):
    assert dc.tune(gain / s, ONE, dc.LoopShape(target)).value == pytest.approx(expected, rel=1e-6)


def test_a_state_space_target_keeps_its_roll_off():
    target = control.similarity_transform(control.ss(LAGS), np.eye(3) + np.tri(3).T / 3)
    assert dc.tune(2 * LAGS, ONE, dc.LoopShape(target)).value == pytest.approx(
        shape(2 * LAGS(1j * OMEGA), LAGS(1j * OMEGA)), rel=1e-5
    )


def test_the_optimum_is_that_of_a_simplex_search():
    p = 1j * OMEGA
    plant = np.exp(-0.5 * p) / (p + 1) ** 2
    found = minimize(lambda k: shape(plant * (k[0] + k[1] / p), 0.4 / p), [0.5, 0.3],
                     method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-7})  # fmt: skip
    goal = dc.LoopShape(0.4 / s, limit=1.5)
    design = dc.tune(dc.Plant(1 / (s + 1) ** 2, delay=0.5), dc.PID("PI"), goal)
    assert design.success and design.value == pytest.approx(found.fun, rel=1e-5)
    (ax,) = plots.goals(design)
    omega, decibels = next(line for line in ax.lines if line.get_label() == "target").get_data()
    assert decibels == pytest.approx(20 * np.log10(0.4 / omega))
    plt.close("all")


@pytest.mark.parametrize(
    "plant", [LAGS, SAMPLED, control.frd(LAGS, OMEGA[3000:7000:20])], ids=["s", "z", "data"]
)
def test_gradients(plant):
    check_goal(dc.LoopShape(0.3 / s), plant, dc.PID("PI"))


def test_a_continuous_target_or_weight_serves_a_discrete_design():
    omega = np.r_[np.geomspace(1e-5, np.pi / 0.2, 4000), np.linspace(1.9, 2.1, 2000)]
    z, pi = np.exp(0.2j * omega), control.tf([0.5, -0.45], [1, -1], 0.2)
    gain = control.tf(SAMPLED)(z) * pi(z)
    weight = (s + 1) ** 2 / (s**2 + 0.1 * s + 4)
    goals = [dc.LoopShape(0.3 / s), dc.PeakGain("S", weight=weight)]
    goals.append(dc.LoopShape(control.tf(0.06, [1, -1], 0.2)))
    expected = shape(gain, 0.3 / omega), np.abs(weight(1j * omega) / (1 + gain)).max()
    assert [each.value for each in dc.tune(SAMPLED, pi, goals).goals] == pytest.approx(
        [*expected, shape(gain, 0.06 / (z - 1))], rel=1e-5
    )


@pytest.mark.parametrize("delay", [0, 0.01])
@pytest.mark.parametrize("order", [1, 2, 4])
def test_an_improper_weight_may_peak_at_infinite_frequency(order, delay):
    plant = dc.Plant(0.01 * (s + 0.1) / (s + 1) ** (order + 1), delay=delay)
    reached = dc.tune(plant, ONE, dc.PeakGain("T", weight=s**order)).goals[0]
    assert reached.value == pytest.approx(0.01, rel=1e-4) and reached.worst_at > 100


def test_an_improper_weight_sees_a_narrow_resonance():
    # T = 1 / (s^2 + 2e-6 s + 1)
    design = dc.tune(1 / (s**2 + 2e-6 * s), ONE, dc.PeakGain("T", weight=s))
    assert design.value == pytest.approx(5e5, rel=1e-8)


def test_an_improper_product_is_allowed_within_a_band():
    design = dc.tune(1 / s, ONE, dc.PeakGain("S", weight=s + 1, band=(0, 7)))
    assert design.value == pytest.approx(7)


ERRORS = {
    "T / target must be proper": lambda: dc.tune(1 / s, ONE, dc.LoopShape(1 / s**2)),
    "target S must be proper": lambda: dc.tune(LAGS, ONE, dc.LoopShape(s + 1)),
    "the weighted channel must be proper": lambda: dc.tune(
        dc.Plant(LAGS, delay=1), ONE, dc.PeakGain("S", weight=1 + s / 1e7)
    ),
    "needs the plant's sampling period": lambda: dc.tune(
        control.tf(0.5, [1, -1], True), ONE, dc.LoopShape(1 / s)
    ),
    "proper and in the plant's time base": lambda: dc.tune(LAGS, ONE, dc.H2Norm("T", weight=s)),
    "one input and one output": lambda: dc.LoopShape(control.ss([], [], [], np.eye(2))),
    "target must not be zero": lambda: dc.tune(LAGS, ONE, dc.LoopShape(0 * ONE)),
    "such as crossover / s": lambda: dc.LoopShape(2.0),
}


@pytest.mark.parametrize("message", ERRORS)
def test_errors(message):
    with pytest.raises((TypeError, ValueError), match=message):
        ERRORS[message]()
