"""Proofs of a worst case, beside the global solvers SCIP and MAiNGO."""

import time
from collections.abc import Callable
from functools import partial
from importlib import metadata, util
from typing import Any, NamedTuple

import attrs
import numpy as np
import scipy.signal

import designopt as do
from benchmarks.measure import Meter, Settings, measure
from benchmarks.report import Ratio, Section, duration, overall, paragraph, table

_WAIT = 4  # times the limit on CPU time, by the wall clock, for a busy machine


class Case(NamedTuple):
    """A worst case, as NumPy code and as a model for the peers."""

    name: str
    function: do.SemiInfiniteMax
    x: np.ndarray
    # model(y, algebra) is maximised, and its negative too if the function is absolute.
    model: Callable[[list[Any], Any], Any]
    in_decibels: bool = False  # the model is then the ratio of powers, without the logarithm


class Algebra(NamedTuple):
    """A peer's functions."""

    number: Callable[[float], Any]
    exp: Callable[[Any], Any]
    cos: Callable[[Any], Any]
    named: Callable[[Any], Any]  # keeps a shared subexpression from being multiplied out


def polynomial() -> Case:
    """The error of the best polynomial of degree 8 for exp, which is 1e-8 of its terms."""
    error = do.semi_infinite_max(
        lambda x, t: np.polyval(x, t) - np.exp(t), do.Interval(-1, 1), absolute=True
    )
    x = do.minimize(error, np.zeros(9)).x

    def model(y: list[Any], algebra: Algebra) -> Any:
        value = algebra.number(x[0])
        for each in x[1:]:
            value = value * y[0] + algebra.number(each)
        return value - algebra.exp(y[0])

    return Case("exp, degree 8", error, x, model)


def fir_filter() -> Case:
    """The stop band of an equiripple low-pass filter of 101 taps."""
    taps = scipy.signal.remez(101, [0, 0.2, 0.24, 0.5], [1, 0])
    x, band = np.r_[taps[50], 2 * taps[51:]], do.Interval(0.48 * np.pi, np.pi)
    gain = do.semi_infinite_max(
        lambda x, w: np.cos(np.outer(w, np.arange(51))) @ x, band, absolute=True
    )

    def model(y: list[Any], algebra: Algebra) -> Any:
        terms = (algebra.number(x[k]) * algebra.cos(k * y[0]) for k in range(1, 51))
        return sum(terms, algebra.number(x[0]))

    return Case("FIR, 101 taps", gain, x, model)


def ladder(count: int, tolerance: float) -> Case:
    """The pass-band loss of a Chebyshev LC ladder with 0.5 dB of ripple and inexact parts."""
    beta = np.log(1 / np.tanh(0.5 * np.log(10) / 40))
    gamma, k = np.sinh(beta / (2 * count)), np.arange(1, count + 1)
    a, b = np.sin((2 * k - 1) * np.pi / (2 * count)), gamma**2 + np.sin(k * np.pi / count) ** 2
    parts = [2 * a[0] / gamma]
    for i in range(1, count):
        parts.append(4 * a[i - 1] * a[i] / (b[i - 1] * parts[-1]))
    load = 1.0 if count % 2 else float(np.tanh(beta / 4) ** 2)

    def loss(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        s, volts, amperes = 1j * y[:, count], 1.0, 1 / load
        for i in reversed(range(count)):
            if i % 2:
                volts = volts + s * y[:, i] * amperes
            else:
                amperes = amperes + s * y[:, i] * volts
        return 20 * np.log10(np.abs(volts + amperes) * load**0.5 / 2)

    def model(y: list[Any], algebra: Algebra) -> Any:
        pair = [[algebra.number(each), algebra.number(0.0)] for each in (1 / load, 1.0)]
        for i in reversed(range(count)):
            (real, imag), other, reactance = pair[i % 2], pair[1 - i % 2], y[count] * y[i]
            parts = real - reactance * other[1], imag + reactance * other[0]
            pair[i % 2] = [algebra.named(each) for each in parts]
        real, imag = (algebra.named(first + second) for first, second in zip(*pair, strict=True))
        return (real**2 + imag**2) * algebra.number(load / 4)

    corners = np.outer([1 - tolerance, 1 + tolerance], parts)
    function = do.semi_infinite_max(loss, do.Box(*np.c_[corners, [0, 0.9]]))
    return Case(f"ladder, {count} parts at {tolerance:.0%}", function, np.zeros(1), model, True)


def _sides(case: Case) -> list[tuple[float, float]]:
    where = case.function.index_set
    if isinstance(where, do.Interval):
        return [(where.low, where.high)]
    return list(zip(where.lower, where.upper, strict=True))


def _scip(case: Case, scale: float, gap: float, seconds: float) -> tuple[float, float]:
    import pyscipopt

    solver = pyscipopt.Model()
    solver.hideOutput()
    solver.setParams({"limits/gap": gap, "limits/time": seconds, "timing/clocktype": 1})

    def named(value: Any) -> Any:
        solver.addCons((variable := solver.addVar(lb=None)) == value)
        return variable

    y = [solver.addVar(lb=low, ub=high) for low, high in _sides(case)]
    value = case.model(y, Algebra(float, pyscipopt.exp, pyscipopt.cos, named))
    solver.addCons((top := solver.addVar(lb=None)) <= scale * value)
    solver.setObjective(top, "maximize")
    solver.optimize()
    return solver.getPrimalbound(), solver.getDualbound()


def _maingo(case: Case, scale: float, gap: float, seconds: float) -> tuple[float, float]:
    import maingopy

    # A bare Python float would be rounded to single precision.
    algebra = Algebra(lambda v: maingopy.FFVar(float(v)), maingopy.exp, maingopy.cos, lambda v: v)

    class Model(maingopy.MAiNGOmodel):
        def get_variables(self) -> list[Any]:
            bounds = (maingopy.Bounds(*side) for side in _sides(case))
            return [maingopy.OptimizationVariable(each, maingopy.VT_CONTINUOUS) for each in bounds]

        def evaluate(self, y: list[Any]) -> Any:
            result = maingopy.EvaluationContainer()
            result.objective = algebra.number(-scale) * case.model(y, algebra)
            return result

    solver = maingopy.MAiNGO(model := Model())
    options = {"epsilonR": gap, "epsilonA": 1e-9, "maxTime": seconds, "writeResultFile": False}
    for name, value in (options | {"loggingDestination": maingopy.LOGGING_NONE}).items():
        solver.set_option(name, value)
    solver.solve()
    del model  # it had to outlive the solve
    return -solver.get_objective_value(), -solver.get_final_LBD()


_PEERS = {"SCIP": ("pyscipopt", _scip), "MAiNGO": ("maingopy", _maingo)}


def _ours(case: Case, gap: float, meter: Meter) -> tuple[float, float, float]:
    start = time.process_time()
    proof = do.certify(case.function, case.x, tol=gap)
    return time.process_time() - start, proof.lower, proof.upper


def _theirs(
    solve: Callable, case: Case, true: float, settings: Settings, meter: Meter
) -> tuple[float, float, float]:
    """Return the CPU time and the bounds. The model is scaled to a worst case of 1."""
    size, gap = true, settings.accuracy
    if case.in_decibels:
        size = 10 ** (true / 10)
        gap *= np.log(size)
    start, bounds = time.process_time(), []
    for sign in (1, -1) if case.function.absolute else (1,):
        if (spare := settings.limit - (time.process_time() - start)) <= 0:
            bounds.append((-np.inf, np.inf))
        else:
            bounds.append(solve(case, sign / size, gap, spare))
    lower, upper = size * np.max(bounds, axis=0)
    if case.in_decibels:
        lower, upper = 10 * np.log10([lower, upper])
    return time.process_time() - start, lower, upper


def proofs(settings: Settings) -> Section:
    """Close the same relative gap on each worst case."""
    cases = [polynomial(), fir_filter(), ladder(5, 0.05)]
    cases += [] if settings.quick else [ladder(8, 0.05), ladder(11, 0.02)]
    peers = {name: each for name, each in _PEERS.items() if util.find_spec(each[0])}
    patient = attrs.evolve(settings, limit=_WAIT * max(settings.limit, 10))
    rows, ratios = [], []
    for case in cases:
        run = measure(partial(_ours, case, settings.accuracy), patient)
        ours, true, top = run.answer
        rows.append([case.name, "designopt", duration(ours), f"{top / true - 1:.0e}", ""])
        for name, (package, solve) in peers.items():
            task = partial(_theirs, solve, case, true, settings)
            run = measure(task, patient, partial(__import__, package))
            if run.answer is None:
                rows.append(["", name, run.failure or "did not stop", "", ""])
                continue
            seconds, lower, upper = run.answer
            gap = (upper - lower) / true
            ratio = Ratio(case.name, name, seconds / ours, not gap <= 1.01 * settings.accuracy)
            ratios += [ratio] * (top / true - 1 <= settings.accuracy)
            note = ", **bound too low**" * bool(upper < true * (1 - settings.accuracy))
            shown = f"{gap:.0e}" if gap < 1e12 else "none"
            rows.append(["", name, duration(seconds), shown + note, ratio])
    versions = ", ".join(f"{each} {metadata.version(each)}" for each, _ in peers.values())
    method = f"""Each solver closes a relative gap of {settings.accuracy:g} on the worst case of a
        fixed design. Times are CPU times, and a peer is stopped after {settings.limit:g} s.
        designopt gets the NumPy function. The peers ({versions or "none is installed"}) get a model
        in real arithmetic, scaled to a worst case of 1, without the ladder's logarithm, and with
        the two signs of an absolute value as two solves."""
    summary = [overall(name, [each for each in ratios if each.peer == name]) for name in peers]
    header = ["problem", "solver", "CPU time", "gap", "ratio"]
    return Section("Proofs", [paragraph(method), table(header, rows), "\n".join(summary)])
