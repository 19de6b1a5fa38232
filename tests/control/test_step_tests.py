"""Models fitted to recorded tests."""

import pickle

import control
import numpy as np
import pytest

from designopt.control import Plant, tune_pid
from tests.control.judges import s

TIME = np.arange(0, 120, 0.25)
STEP = 40 - 5.0 * (TIME >= 10)
TWO_LAGS = 2 / ((10 * s + 1) * (4 * s + 1))


def recorded(system, delay, drive=STEP, noise=0.0):
    """The output about an operating point of 60; the delay is a whole number of samples."""
    late = np.r_[np.zeros(round(delay / 0.25)), drive - drive[0]][: len(TIME)]
    output = control.forced_response(control.c2d(control.ss(system), 0.25), TIME, late).outputs
    return 60 + output + noise * np.random.default_rng(0).normal(size=len(TIME))


def mismatch(plant, system, delay):
    p = 1j * np.geomspace(0.01, 0.4, 30)
    return abs(plant.system(p) / system(p) * np.exp(p * (delay - plant.delay)) - 1).max()


@pytest.mark.parametrize(
    "system",
    [
        -3 / (7 * s + 1),
        TWO_LAGS,
        1 / (3 * s + 1) ** 3,
        0.02 / s,
        0.02 / (s * (5 * s + 1)),
        1 / (16 * s**2 + 2 * s + 1),
        (1 - 12 * s) * TWO_LAGS,
        (16 * s + 1) / (20 * s + 1) / (3 * s + 1),
    ],
)
def test_an_exact_record_gives_its_plant(system):
    plant = Plant.from_step(TIME, recorded(system, 3), STEP)
    assert mismatch(plant, system, 3) < 5e-3
    assert len(plant.system.poles()) == len(system.poles())


@pytest.mark.parametrize(("seconds", "size"), [(1e-6, 1e9), (3600, -1e-7)])
def test_units_offsets_gaps_and_several_steps_do_not_matter(seconds, size):
    drive = STEP + 8.0 * (TIME >= 50) - 2.0 * (TIME >= 80)
    output = recorded(TWO_LAGS, 3, drive)
    output[[20, 100, 101]] = np.nan
    plant = Plant.from_step((1e4 + TIME) * seconds, output * size, drive)
    assert plant.delay == pytest.approx(3 * seconds, rel=1e-3)
    assert plant.system.dcgain() == pytest.approx(2 * size, rel=1e-3)
    assert sorted(-1 / plant.system.poles().real / seconds) == pytest.approx([4, 10], rel=1e-3)


def test_the_delay_is_at_least_half_a_sample():
    assert Plant.from_step(TIME, recorded(2 / (10 * s + 1), 0), STEP).delay == pytest.approx(0.125)


def test_a_noisy_record_gives_a_design_that_holds_on_the_plant():
    plant = Plant.from_step(TIME, recorded(TWO_LAGS, 3, noise=0.1), STEP, name="oven")
    design, p = (
        tune_pid(pickle.loads(pickle.dumps(plant)), starts=1),
        1j * np.geomspace(0.01, 9, 999),
    )
    loop = TWO_LAGS(p) * np.exp(-3 * p) * design.controller(p)
    assert design.success
    assert abs(1 / (1 + loop)).max() == pytest.approx(1.4, abs=0.03)
    for text in (str(plant), repr(plant), str(design)):
        assert "error is 0.1, or 1% of the response" in text


def test_a_slow_wander_is_neither_a_resonance_nor_a_slow_pole():
    for seed in range(4):
        wander = 0.002 * np.random.default_rng(seed).normal(size=len(TIME)).cumsum()
        plant = Plant.from_step(TIME, recorded(TWO_LAGS, 3, noise=0.004) + wander, STEP)
        assert plant.system.dcgain() == pytest.approx(2, rel=0.02)
        assert tune_pid(plant, starts=1).success


@pytest.mark.parametrize(
    ("output", "words"),
    [
        (recorded(TWO_LAGS, 3, noise=0.05) + 3 * (abs(TIME - 80) < 10), "misses it by"),
        (recorded(TWO_LAGS + 4 * s / (25 * s**2 + s + 1), 1, noise=0.05), "misses it by"),
        (recorded(2 / (10 * s + 1), 0, noise=0.3), "does not show the delay"),
    ],
)
def test_a_fit_that_cannot_be_relied_on_gives_no_success(output, words):
    plant = Plant.from_step(TIME, output, STEP)
    design = tune_pid(plant, starts=1)
    assert not design.success
    assert words in design.message
    assert words in str(plant)


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ((TIME, TIME[1:], STEP), "one length"),
        ((TIME[::-1], TIME, STEP), "must not decrease"),
        ((TIME[:5], TIME[:5], TIME[:5]), "10 to"),
        ((TIME, TIME, np.ones(480)), "before the step"),
        ((TIME, np.ones(480), STEP), "must respond"),
        ((TIME, STEP, recorded(TWO_LAGS, 3)), "the order is time, output, input"),
    ],
)
def test_bad_records_are_named(columns, words):
    with pytest.raises(ValueError, match=words):
        Plant.from_step(*columns)
