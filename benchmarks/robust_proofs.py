"""How large an uncertain plant may be for its stability margin and its peak gain to be proved."""

import time
from typing import Any, NamedTuple

import control
import numpy as np

from benchmarks.measure import Settings
from benchmarks.report import Section, duration, paragraph, table
from designopt.control import PeakGain, Uncertain, robust_stability, tune


class Case(NamedTuple):
    """A plant, and a controller that stabilises its ranges."""

    name: str
    states: int
    plant: Uncertain
    controller: Any


def interval_polynomial(count: int) -> Case:
    """Each coefficient of the closed loop is within 2% of that of (s + 1)^(count - 1)."""

    def plant(**coefficients: Any) -> Any:
        *higher, constant = coefficients.values()
        return [constant], [*higher, 0.0]

    ranges = {f"a{k}": (0.98 * a, 1.02 * a) for k, a in enumerate(np.poly(-np.ones(count - 1)))}
    return Case("interval polynomial", count - 1, Uncertain(plant, ranges), control.tf(1, 1))


def chain(masses: int, uncertain: int) -> Case:
    """Integral control of the last of some damped masses, whose first springs vary by 20%."""
    identity, states = np.eye(masses), np.eye(2 * masses)
    stretch = identity - np.eye(masses, k=-1)

    def plant(**springs: Any) -> Any:
        rates = np.array([*springs.values(), *[1.0] * (masses - uncertain)])
        a = np.block([[0 * identity, identity], [-(stretch.T * rates) @ stretch, -identity / 2]])
        return a, states[:, [masses]], states[[masses - 1]], 0

    ranges = {f"k{k}": (0.8, 1.2) for k in range(uncertain)}
    controller = control.tf(0.1 / masses**2, [1, 0])
    return Case("chain of masses", 2 * masses, Uncertain(plant, ranges), controller)


def full_matrix(states: int, count: int) -> Case:
    """A random A, every entry of which depends on every parameter."""
    random = np.random.default_rng(states)
    a, *changes = random.normal(size=(count + 1, states, states)) / states**0.5
    b, c = random.normal(size=(states, 1)), random.normal(size=(1, states)) / states

    def plant(**values: Any) -> Any:
        change = sum(value * each for value, each in zip(values.values(), changes, strict=True))
        return a - 1.5 * np.eye(states) + change / 10, b, c, 0

    ranges = {f"q{k}": (-1, 1) for k in range(count)}
    return Case("full matrix", states, Uncertain(plant, ranges), control.tf(0.2, 1))


def reach(settings: Settings) -> Section:
    """Prove each plant's margin, and the peak of its sensitivity."""
    cases = [chain(1, 1)] if settings.quick else [
        interval_polynomial(5), interval_polynomial(8), interval_polynomial(12),
        chain(3, 3), chain(5, 5), chain(8, 2), chain(10, 2), full_matrix(8, 3), full_matrix(14, 2),
    ]  # fmt: skip
    rows = []
    for name, states, plant, controller in cases:
        start = time.process_time()
        margin = robust_stability(plant, controller, max_time=settings.limit)
        middle = time.process_time()
        design = tune(plant, controller, PeakGain("S"), certify=True, max_time=settings.limit)
        rows.append([
            name, len(plant.ranges), states, f"{margin.upper:.4f}", f"{margin.lower:.4f}",
            duration(middle - start), "proved" if design.certified else "not proved",
            duration(time.process_time() - middle),
        ])  # fmt: skip
    method = f"""The margin is from `robust_stability`, and the peak of S from `tune` with
        `certify=True` and a given controller. Each has `max_time={settings.limit:g}`. Times are
        CPU times of one run, and include the search."""
    header = ["plant", "parameters", "states", "margin", "proved", "time", "peak of S", "time"]
    return Section("Proofs over uncertain parameters", [paragraph(method), table(header, rows)])
