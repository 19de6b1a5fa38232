"""Tuning over uncertain parameters, beside tuning on all the corners of their ranges."""

import itertools
import time
from collections.abc import Callable
from functools import partial, reduce

import attrs
import control
import numpy as np
import scipy.optimize

import designopt.control as dc
from benchmarks.measure import Run, Settings, measure
from benchmarks.report import Section, duration, paragraph, table

_PATIENCE = 3  # a design may take this many times the limit for one run of a solver


@attrs.frozen
class Case:
    """A SISO design. The objective is the peak of `gain`, a function of s, S and K."""

    name: str
    plant: Callable  # from the parameters to (num, den)
    ranges: dict[str, tuple[float, float]]
    structure: dc.Structure
    goals: list[dc.Goal]
    gain: Callable


def _two_masses(k, m1, m2):
    return [k], [m1 * m2, 0, k * (m1 + m2), 0, 0]


def _motor(resistance, inductance, constant, inertia, friction):
    electromechanical = np.polymul([inductance, resistance], [inertia, friction])
    return [constant], np.polymul(np.polyadd(electromechanical, [constant**2]), [1e-3, 1])


def _neutralisation(excess, lag):
    """A pH loop, whose gain is the slope of the titration curve: steepest where it is neutral."""
    return [1 / np.hypot(1, excess)], np.polymul([lag, 1], [0.04, 0.4, 1])


def _lags(**times):
    return [1], reduce(np.polymul, ([each, 1] for each in times.values()))


def _mixed(name, plant, ranges, structure, bandwidth, effort):
    """Mixed sensitivity, with S held to 2 and to a bandwidth, and K S to an effort."""
    weight = control.tf([0.5, bandwidth], [1, 1e-3 * bandwidth])
    goal = dc.PeakGain(["S", "KS"], weight=[weight, 1 / effort])

    def gain(s, sensitivity, k):
        weighted = (0.5 * s + bandwidth) / (s + 1e-3 * bandwidth)
        return abs(sensitivity) * np.hypot(abs(weighted), abs(k) / effort)

    return Case(name, plant, ranges, structure, [goal], gain)


def _cases() -> list[Case]:
    masses = {"k": (0.5, 2), "m1": (0.8, 1.2), "m2": (0.8, 1.2)}
    motor = {
        "resistance": (1.6, 2.6),
        "inductance": (3e-3, 5e-3),
        "constant": (0.045, 0.055),
        "inertia": (2e-5, 6e-5),
        "friction": (1e-5, 1e-4),
    }

    def pushed(s, sensitivity, k):
        return np.maximum(abs(sensitivity) * np.hypot(1, abs(k)), abs((1 - sensitivity) / k))

    def lags(count):
        ranges = {f"t{i}": (0.7 * 0.6**i, 1.3 * 0.6**i) for i in range(count)}
        return _mixed(f"{count} lags, PI", _lags, ranges, dc.PID("PI"), 0.2, 10)

    goals = [dc.PeakGain(["S", "KS"]), dc.PeakGain("GS")]
    tank = {"excess": (-10, 20), "lag": (1, 2)}
    return [
        _mixed("pH loop, PI", _neutralisation, tank, dc.PID("PI"), 0.2, 100),
        _mixed("DC motor, PI", _motor, motor, dc.PID("PI"), 50, 2),
        Case("two masses, order 3", _two_masses, masses, dc.Rational(3), goals, pushed),
        lags(8),
        lags(20),
    ]


def scenarios(settings: Settings) -> Section:
    """Tune each case both ways, and judge both controllers over the whole box."""
    patient = attrs.evolve(settings, limit=_PATIENCE * settings.limit, budget=0.0)
    rows = []
    for case in _cases()[: 1 if settings.quick else None]:
        count = len(case.ranges)
        run = measure(partial(_tuned, case, _uncertain), patient)
        rows.append([case.name, "`Uncertain`", count, *_cells(case, run)])
        if count <= 10:
            run = measure(partial(_tuned, case, _corners), patient)
            rows.append(["", "all corners", "", *_cells(case, run)])
    method = """Both ways have default settings, and a time is the CPU time of one run. Plants are
        the loops of the final design. The objective is a peak gain. Its true worst case is from a
        search that uses only NumPy and SciPy: corners and 2,000 random plants, the worst of which
        are polished."""
    header = ["problem", "tuned on", "parameters", "plants", "time", "reported", "true worst case"]
    return Section("Uncertain parameters", [paragraph(method), table(header, rows)])


def _uncertain(case: Case) -> dc.Uncertain:
    return dc.Uncertain(case.plant, case.ranges)


def _corners(case: Case) -> list[control.TransferFunction]:
    corners = itertools.product(*case.ranges.values())
    return [control.tf(*case.plant(**dict(zip(case.ranges, q, strict=True)))) for q in corners]


def _tuned(case: Case, plants: Callable, _: object) -> tuple:
    start = time.process_time()
    design = dc.tune(plants(case), case.structure, case.goals)
    seconds, controller = time.process_time() - start, control.tf(design.controller)
    value = f"{design.value:.5g}" + f" ({design.status})" * (not design.success)
    return len(design.loops), seconds, value, controller.num[0][0], controller.den[0][0]


def _cells(case: Case, run: Run) -> list[object]:
    if run.answer is None:
        return ["", run.failure or f"> {duration(run.seconds)}", "", ""]
    plants, seconds, value, *controller = run.answer
    worst = _worst_case(case, *controller)
    return [plants, duration(seconds), value, f"{worst:.5g}" if worst < np.inf else "**unstable**"]


def _worst_case(case: Case, num: np.ndarray, den: np.ndarray) -> float:
    low, high = np.array(list(case.ranges.values())).T

    def peak(point):
        n, d = case.plant(**dict(zip(case.ranges, low + point * (high - low), strict=True)))
        opened = np.convolve(d, den)
        closed = np.polyadd(np.convolve(n, num), opened)
        poles = np.roots(closed)
        if poles.real.max() >= 0:
            return np.inf

        def gains(omega):
            s = 1j * omega
            sensitivity = np.polyval(opened, s) / np.polyval(closed, s)
            return case.gain(s, sensitivity, np.polyval(num, s) / np.polyval(den, s))

        sizes = np.abs(poles)
        omega = np.union1d(np.geomspace(sizes.min() / 1e3, sizes.max() * 1e3, 600), sizes)
        around = omega[gains(omega).argmax()] * np.linspace(0.95, 1.05, 201)
        return gains(around).max()

    rng = np.random.default_rng(0)
    points = np.r_[rng.integers(0, 2, (1000, low.size)), rng.random((2000, low.size))]
    points = np.unique(points, axis=0)
    peaks = np.array([peak(each) for each in points])
    if peaks.max() == np.inf:
        return np.inf
    polish = partial(scipy.optimize.minimize, lambda p: -peak(p), bounds=[(0, 1)] * low.size)
    return max(peaks.max(), *(-polish(each).fun for each in points[np.argsort(peaks)[-5:]]))
