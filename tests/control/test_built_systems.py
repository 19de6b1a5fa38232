"""Controllers that python-control has built, with its round-off and its cancellations."""

import control
import numpy as np
import pytest

from designopt.control import (
    PID,
    IntegralGain,
    Parameter,
    PeakGain,
    Plant,
    Series,
    Structure,
    tune,
    tune_pid,
)
from tests.control.judges import LAGS, s


def turned(system, seed=0):
    """The same system in a basis in which its integrator is at zero only to round-off."""
    a, b, c, d = control.ssdata(control.tf2ss(system, method="scipy"))
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=a.shape))[0]
    return control.ss(turn @ a @ turn.T, turn @ b, c @ turn.T, d, system.dt)


def structure_of(build, claims=(), **parameters):
    body = {"parameters": lambda self, plant: parameters, **dict(claims)}
    return type("Own", (Structure,), {**body, "build": lambda self, plant, **x: build(**x)})()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("dt", [0, 1.0])
def test_the_integral_gain_of_a_rounded_integrator(dt, seed):
    plant = 1 / ((600 * s + 1) * (60 * s + 1) * (10 * s + 1))
    controller = 1.5 * (1 + 1 / (300 * s) + 30 * s / (0.5 * s + 1)) / (0.5 * s + 1)
    if dt:
        plant, controller = control.c2d(control.ss(plant), dt), control.c2d(controller, dt)
    limit = IntegralGain(limit=0.0052)
    design = tune(plant, turned(controller, seed), PeakGain("S"), constraints=limit)
    assert design.goals[1].value == pytest.approx(1.5 / 300, rel=1e-7)
    assert design.status == "infeasible"


def test_a_structure_with_a_rounded_integrator_is_tuned_like_any_other():
    def build(kp, ki):
        return turned(control.tf([kp, ki], [0.1, 1, 0]))

    structure = structure_of(build, kp=Parameter(0.5), ki=Parameter(0.2))
    limit = PeakGain("S", limit=1.4)
    design = tune(LAGS, structure, IntegralGain(), constraints=limit, starts=1, tol=1e-5)
    assert design.success
    assert design.value == pytest.approx(design.parameters["ki"], rel=1e-9)
    assert design.value == pytest.approx(tune_pid(LAGS / (0.1 * s + 1)).value, rel=1e-4)


def test_a_slow_lag_is_no_integrator():
    with pytest.raises(ValueError, match="needs a controller with an integrator"):
        tune(LAGS, 1e-3 / (s + 1e-8), IntegralGain())


@pytest.mark.parametrize("ki", [0.0, 0.1])
def test_a_transfer_function_keeps_its_integrator_at_a_gain_of_zero(ki):
    structure = structure_of(lambda kp, ki: kp + ki / s, kp=Parameter(0.3), ki=Parameter(ki))
    plant, limit = Plant(LAGS, delay=0.5), PeakGain("S", limit=1.4)
    design = tune(plant, structure, IntegralGain(), constraints=limit, starts=1, tol=1e-4)
    assert design.value == pytest.approx(tune_pid(plant, starts=1).value, rel=1e-3)


def test_the_optimum_may_be_where_a_term_vanishes():
    lag = structure_of(lambda gain: 1 + gain / (s + 1), gain=Parameter(1.0, lower=0))
    design = tune(LAGS, Series([lag, PID("P", fixed={"kp": 1})]), PeakGain("T"), starts=1)
    assert design.success
    assert design.value == pytest.approx(tune(LAGS, control.tf(1, 1), PeakGain("T")).value)


def test_a_point_at_which_a_minimal_realisation_shrinks_is_stepped_around():
    def build(zero):
        return control.tf(1, 1) if zero == 1 else control.tf([1, zero], [1, 1])

    structure = structure_of(build, zero=Parameter(2.0, lower=1))
    design = tune(LAGS, structure, PeakGain("T"), starts=1, tol=1e-3)
    assert design.parameters["zero"] == pytest.approx(1, abs=1e-2)


def test_a_complex_step_through_a_system_gets_a_hint():
    def build(gain):
        return control.ss(-1, 1, gain, 0)

    structure = structure_of(build, {"complex_step": True}, gain=Parameter(1.0))
    with pytest.raises(TypeError, match=r"Own sets complex_step.*return \(A, B, C, D\)"):
        tune(LAGS, structure, PeakGain("S"))
