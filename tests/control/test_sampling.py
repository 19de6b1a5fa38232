"""Plant.sample, judged by the continuous step response: a held step is the step itself."""

import control
import numpy as np
import pytest
import scipy.linalg

from designopt.control import PID, PeakGain, Plant, tune, tune_pid
from designopt.control.loops.kinds import prepare

s = control.tf("s")


def continuous_steps(system, delay, times):
    size, inputs = system.B.shape
    held = np.block([[system.A, system.B], [np.zeros((inputs, size + inputs))]])
    steps = np.zeros((len(times), *system.D.shape))
    for k, i, j in np.ndindex(steps.shape):
        if (since := times[k] - np.broadcast_to(delay, system.D.shape)[i, j]) > -1e-12:
            flow = scipy.linalg.expm(since * held)
            steps[k, i, j] = system.C[i] @ flow[:size, size + j] + system.D[i, j]
    return steps


def discrete_steps(plant, count):
    """Of the model that tuning uses, with the whole periods of delay in it."""
    a, b, c, d = prepare(plant)[0].matrices
    state, steps = np.zeros_like(b), []
    for _ in range(count):
        steps.append(c @ state + d)
        state = a @ state + b
    return np.array(steps)


@pytest.mark.parametrize("dt", [0.1, 0.04])
@pytest.mark.parametrize(
    "delay",
    [
        0.0,
        0.3,
        0.25,
        0.004,
        [0.0, 0.17, 0.4],
        [[0.03], [0.28]],
        np.add.outer([0.0, 0.16], [0.04, 0.13, 0.27]),
        [[0.0, 0.31, 0.1], [0.26, 0.05, 0.44]],
        [[0.01, 0.07, 0.0], [0.06, 0.02, 0.03]],
    ],
)
def test_the_samples_are_exact_for_any_delay(delay, dt):
    rng = np.random.default_rng(1)
    a = scipy.linalg.block_diag(0.0, 0.4, [[-1, 6], [-6, -1]])
    system = control.ss(a, *(rng.normal(size=shape) for shape in [(4, 3), (2, 4), (2, 3)]))
    found = discrete_steps(Plant(system, delay=delay).sample(dt), 15)
    assert found == pytest.approx(continuous_steps(system, delay, dt * np.arange(15)), abs=1e-8)


def test_a_fractional_delay_has_the_textbook_transfer_function():
    plant, z, half = Plant(1 / (s + 1), delay=0.25).sample(0.1), np.exp(0.7j), np.exp(-0.05)
    assert plant.delay == pytest.approx(0.2)
    assert plant.system(z) == pytest.approx((1 - half + (half - half**2) / z) / (z - half**2))


def test_a_delayed_gain_is_sampled():
    steps = discrete_steps(Plant(control.tf(2, 1), delay=0.15).sample(0.1), 4)
    assert steps.ravel() == pytest.approx([0, 0, 2, 2])


def test_an_integrator_that_entries_share_stays_one_pole():
    tank = control.ss(np.diag([0.0, -1]), [[1, 2], [1, -1]], np.eye(2), 0)
    plant = Plant(tank, delay=[[0.01, 0.07], [0.06, 0.02]]).sample(0.1)
    assert np.isclose(np.linalg.eigvals(prepare(plant)[0].matrices.a), 1).sum() == 1


def test_names_and_the_partition_are_kept():
    system = control.ss(-1, [[1, 1]], [[1], [1]], 0, inputs=["w", "u"], outputs=["z", "y"])
    plant = Plant(system, nmeas=1, ncon=1, delay=[0, 0.05], name="rig").sample(0.1)
    assert (plant.system.input_labels, plant.system.output_labels) == (["w", "u"], ["z", "y"])
    assert (plant.nmeas, plant.ncon, plant.name, plant.system.dt) == (1, 1, "rig", 0.1)
    assert tune(plant, PID("P"), PeakGain(inputs="w", outputs="z"), starts=1).stable


def test_a_poor_fit_is_still_no_success_once_sampled():
    t = np.arange(0, 60, 0.2)
    since = np.maximum(t - 8, 0)
    output = 1 - np.exp(-since / 5) + 0.5 * np.sin(since / 2) * (since > 20)
    design = tune_pid(Plant.from_step(t, output, t >= 5).sample(0.5), starts=1)
    assert design.status == "unverified"
    assert "fitted to a recorded test" in design.assumptions[0]


@pytest.mark.parametrize(
    ("plant", "dt", "words"),
    [
        (Plant(control.frd([1, 0.5], [1, 2])), 0.1, "needs a model"),
        (Plant(control.tf(1, [1, -0.5], 0.1)), 0.1, "continuous-time plant"),
        (Plant(1 / (s + 1), delay=6), 0.01, "delay / dt must be at most 500"),
        (Plant(1 / (s - 1)), 1e4, "dt must be shorter"),
        (Plant(1 / (s + 1)), 0, "dt must"),
        (Plant(1 / (s + 1)), np.inf, "dt must"),
        (Plant(1 / (s + 1)), True, "dt must"),
        (Plant(s + 1), 0.1, "proper"),
    ],
)
def test_what_cannot_be_sampled_is_refused(plant, dt, words):
    with pytest.raises((ValueError, TypeError), match=words):
        plant.sample(dt)
