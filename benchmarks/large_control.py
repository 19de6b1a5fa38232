"""Large control problems, beside SLSQP on a grid of frequencies."""

import time
from collections.abc import Callable
from functools import partial

import attrs
import control
import numpy as np
import scipy.optimize

import designopt.control as dc
from benchmarks.measure import Run, Settings, measure
from benchmarks.report import Ratio, Section, duration, paragraph, table

_PATIENCE = 3  # a design may take this many times the limit for one run of a solver
_LIMIT = 1.4  # on the peak of S
_FILTER = 0.1  # the time constant of a derivative
_AS_GOOD = 1e-2  # the share by which the peer may be worse, or over the limit, and be compared
_GRID, _FINER = 200, 20  # the peer's frequencies, and by what factor the judge has more


@attrs.frozen
class Case:
    """A design, and the same on a grid.

    `tune` returns the design and its parameters. `peaks` maps parameters and frequencies to the
    objective's pieces, of which less is better, and to the sizes of S, if it has a limit. `stable`
    takes the same arguments.
    """

    name: str
    tune: Callable[[], tuple[dc.Design, np.ndarray]]
    peaks: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
    stable: Callable[[np.ndarray, np.ndarray], bool]
    start: np.ndarray  # the peer's, which stabilises
    band: tuple[float, float]
    points: int = _GRID


def _unwinds(determinants, integrators):
    """The Nyquist criterion for stable plants: the integrators' lag must be all that is undone."""
    phases = np.unwrap(np.angle(determinants))
    return bool((np.abs(phases[..., -1] - phases[..., 0] - integrators * np.pi / 2) < 2).all())


def _pid(name, plants, process, band, dt=0.0):
    """The largest integral gain of a PID, or in discrete time a PI, under the limit."""
    names = ["kp", "ki"] if dt else ["kp", "ki", "kd"]

    def tune():
        design = dc.tune_pid(plants) if dt else dc.tune_pid(plants, "PID", filter_time=_FILTER)
        if not dt:
            return design, np.array([design.parameters[each] for each in names])
        # As kp + ki dt / (z - 1), whichever rule the design integrates by
        k = design.controller
        return design, np.array([k.D[0, 0], (k.C @ k.B)[0, 0] / dt])

    def difference(x, omega):
        s = (np.exp(1j * omega * dt) - 1) / dt if dt else 1j * omega
        k = x[0] + x[1] / s + (0 if dt else x[2] * s / (_FILTER * s + 1))
        return 1 + process(omega) * k

    def peaks(x, omega):
        return -x[1:2], 1 / np.abs(difference(x, omega)).ravel()

    def stable(x, omega):
        return _unwinds(difference(x, omega), 1)

    return Case(name, tune, peaks, stable, np.array([0.1, 0.005, 0.0][: len(names)]), band)


def _fleet(count):
    gain, lag, delay = np.random.default_rng(1).uniform(0.7, 1.3, (3, count, 1))
    plants = [
        dc.Plant(control.tf(k, np.polymul([8 * t, 1], [1, 1])), delay=2 * d)
        for k, t, d in np.c_[gain, lag, delay]
    ]

    def process(omega):
        s = 1j * omega
        return gain * np.exp(-2 * delay * s) / ((8 * lag * s + 1) * (s + 1))

    return _pid(f"{count} plants, PID", plants, process, (1e-2, 1e2))


def _sampled(samples, dt=0.05):
    model = control.ss(control.tf(1, [4, 5, 1])).sample(dt)

    def process(omega):
        z = np.exp(1j * omega * dt)
        return control.tf(model)(z) * z**-samples

    plant = dc.Plant(model, delay=samples * dt)
    return _pid(f"{samples} samples of delay, PI", plant, process, (1e-3, 10), dt)


def _measured(count):
    def process(omega):
        s = 1j * omega
        return np.exp(-s) / ((4 * s + 1) * (s + 1))

    omega = np.geomspace(1e-2, 1e2, count)
    return _pid(
        f"{count:,} data points, PID", control.frd(process(omega), omega), process, (1e-2, 1e2)
    )


def _column(size):
    """A full PI for the least integrated error, with a delay in each entry."""
    rng = np.random.default_rng(1)
    gains = np.eye(size) + rng.uniform(-0.5, 0.5, (size, size))
    lags, delays = rng.uniform(5, 30, gains.shape), rng.uniform(0.5, 5, gains.shape)
    model = control.tf(gains[..., None].tolist(), np.stack([lags, lags**0], axis=2).tolist())

    def tune():
        objective = dc.PeakGain("S", weight=control.tf(1, [1, 0]))
        limit = dc.PeakGain("S", limit=_LIMIT)
        design = dc.tune(dc.Plant(model, delay=delays), dc.PID("PI"), objective, constraints=limit)
        return design, np.ravel([design.parameters["kp"], design.parameters["ki"]])

    def difference(x, omega):
        s, (kp, ki) = 1j * omega[:, None, None], x.reshape(2, size, size)
        return np.eye(size) + gains * np.exp(-delays * s) / (lags * s + 1) @ (kp + ki / s)

    def peaks(x, omega):
        sizes = 1 / np.linalg.svd(difference(x, omega), compute_uv=False)[:, -1]
        return sizes / omega, sizes

    def stable(x, omega):
        return _unwinds(np.linalg.det(difference(x, omega)), size)

    start = np.ravel([0.1 * np.linalg.inv(gains), 0.005 * np.linalg.inv(gains)])
    return Case(f"{size} x {size} PI with delays", tune, peaks, stable, start, (1e-3, 300))


def _rod(size):
    """A static gain for an unstable heated rod, which is disturbed and watched everywhere."""
    unit = np.eye(size)
    a = size**2 / 50 * (np.eye(size, k=1) + np.eye(size, k=-1) - 2 * unit) + 0.4 * unit
    b = np.exp(-(((np.linspace(0, 1, size)[:, None] - [0.3, 0.7]) / 0.1) ** 2))
    c, d = np.r_[unit, np.zeros((2, size)), b.T / size], np.pad(np.eye(2), ((size, 2), (size, 0)))

    def tune():
        design = dc.tune_hinf(control.ss(a, np.c_[unit, b], c, d), 2, 2)
        return design, design.parameters["gain"].ravel()

    def peaks(x, omega):
        feedback = x.reshape(2, 2) @ b.T / size
        closed, seen = a + b @ feedback, np.r_[unit, feedback]
        responses = (seen @ np.linalg.inv(1j * each * unit - closed) for each in omega)
        return np.array([np.linalg.norm(each, 2) for each in responses]), np.zeros(1)

    def stable(x, _):
        return np.linalg.eigvals(a + b @ x.reshape(2, 2) @ b.T / size).real.max() < 0

    start = np.array([-10.0, 0, 0, -10])
    return Case(f"{size} states and channels", tune, peaks, stable, start, (1e-2, 1e3), 15)


def large_designs(settings: Settings) -> Section:
    """Tune each case both ways, and judge both controllers on a finer grid."""
    patient = attrs.evolve(settings, limit=_PATIENCE * settings.limit, budget=0.0)
    makers = _fleet, _sampled, _measured, _column, _rod
    sizes = (20, 60, 10_000, 2, 36) if settings.quick else (200, 400, 200_000, 4, 200)
    rows, ratios = [], []
    for case in (make(size) for make, size in zip(makers, sizes, strict=True)):
        ours, theirs = (measure(partial(_timed, way, case), patient) for way in (_tuned, _slsqp))
        (value, peak), (their_value, their_peak) = judged = [
            _judged(case, e) for e in (ours, theirs)
        ]
        matched = their_value <= value + _AS_GOOD * abs(value) and their_peak < _LIMIT * (
            1 + _AS_GOOD
        )
        ratio: Ratio | str = "SLSQP missed"
        if not (peak <= _LIMIT * (1 + 1e-5) and value < np.inf):
            ratio = "**designopt missed**"
        elif matched or theirs.stopped:
            seconds = theirs.seconds if theirs.stopped else theirs.answer[0]
            ratios.append(
                ratio := Ratio(case.name, "SLSQP", seconds / ours.answer[0], theirs.stopped)
            )
        rows.append([case.name, "designopt", *_cells(ours, *judged[0]), ""])
        rows.append(["", "SLSQP", *_cells(theirs, *judged[1]), ratio])
    method = f"""designopt has default settings: it finds its own starts, races several, and checks
        stability and every peak. SLSQP is given one stabilising start, scaled variables and {_GRID}
        frequencies (15 for the rod), takes differences, and checks nothing; for the data it is
        given the formula behind them. A time is the CPU time of one run. Both controllers are
        judged on {_FINER} times as many frequencies. The objective is the integral gain for one
        loop, of which more is better, and a peak gain otherwise. The limit on S is {_LIMIT}."""
    header = ["problem", "solver", "time", "objective", "peak of S", "ratio"]
    return Section("Large control problems", [paragraph(method), table(header, rows)], ratios)


def _timed(way: Callable, case: Case, _: object) -> tuple[float, np.ndarray]:
    start = time.process_time()
    x = way(case)
    return time.process_time() - start, x


def _tuned(case: Case) -> np.ndarray:
    design, x = case.tune()
    if not design.success:
        raise RuntimeError(design.status)
    return x


def _slsqp(case: Case) -> np.ndarray:
    omega = np.geomspace(*case.band, case.points)
    # In the problem's own units the first steps are so long that they leave the stable region.
    scale = np.maximum(np.abs(case.start), 0.05 * np.abs(case.start).max())
    first = case.peaks(case.start, omega)[0].max()

    def room(point):
        pieces, sizes = case.peaks(scale * point[:-1], omega)
        return np.r_[point[-1] - pieces / abs(first), _LIMIT - sizes]

    start = np.append(case.start / scale, np.sign(first))
    constraint, options = {"type": "ineq", "fun": room}, {"maxiter": 500, "ftol": 1e-8}
    found = scipy.optimize.minimize(
        lambda point: point[-1], start, method="SLSQP", constraints=constraint, options=options
    )
    return scale * found.x[:-1]


def _judged(case: Case, run: Run) -> tuple[float, float]:
    if run.answer is None:
        return np.inf, np.inf
    x, omega = run.answer[1], np.geomspace(*case.band, _FINER * case.points)
    pieces, sizes = case.peaks(x, omega)
    return (pieces.max(), sizes.max()) if case.stable(x, omega) else (np.inf, np.inf)


def _cells(run: Run, value: float, peak: float) -> list[str]:
    if run.answer is None:
        return [run.failure or f"> {duration(run.seconds)}", "", ""]
    if value == np.inf:
        return [duration(run.answer[0]), "**unstable**", ""]
    return [duration(run.answer[0]), f"{abs(value):.5g}", f"{peak:.5g}" * bool(peak)]
