"""Designs for random plants, judged on the true plant by means that designopt does not use.

    python -m tests.control.drawn_models COUNT [FIRST_SEED]

Each seed draws a plant, its units, the form in which it is given, and a design problem. A design
may fail; it may not claim a stability, a limit or a value that the true plant does not bear out.
"""

import sys
import warnings
from collections import Counter
from fractions import Fraction
from typing import NamedTuple

import control
import numpy as np
import scipy.linalg
import scipy.signal

import designopt.control as dc

FORMS = "transfer function", "state space", "sampled transfer function", "sampled state space"


class Drawn(NamedTuple):
    """gain top(s / speed) / bottom(s / speed) exp(-delay s / speed); `period` is in 1 / speed."""

    top: np.ndarray
    bottom: np.ndarray
    delay: float
    period: float
    gain: float
    speed: float
    form: str


def drawn_plant(rng, form):
    def corner():
        return 10 ** rng.uniform(-1, 1)

    bottoms = [[1 / corner(), 1] for _ in range(rng.integers(1, 4))]
    tops, integrators = [], rng.choice([0, 0, 0, 1, 1, 2])
    if rng.random() < 0.2:
        bottoms.append(bottoms[0])
    if rng.random() < 0.35:
        mode, damping = 3 * corner(), 10 ** rng.uniform(-3, -0.5)
        bottoms.append([mode**-2, 2 * damping / mode, 1])
        if rng.random() < 0.5:
            mode *= rng.uniform(0.6, 1.4)
            tops.append([mode**-2, 2 * damping / mode, 1])
    if rng.random() < 0.2:
        bottoms.append([5 / corner(), -1])
    zero = rng.random()
    if zero < 0.12:
        tops.append([1, 0])
        integrators = 0
    elif zero < 0.24:
        tops.append([1, rng.choice([-1, 1]) * 10 ** rng.uniform(-8, -2)])
    elif zero < 0.45:
        tops.append([rng.choice([-1, 1]) / corner(), 1])
    top, bottom = np.ones(1), np.eye(1, integrators + 1)[0]
    for each in tops:
        top = np.convolve(top, each)
    for each in bottoms:
        bottom = np.convolve(bottom, each)
    period = 10 ** rng.uniform(-2.5, -0.7) if form.startswith("sampled") else 0.0
    delay = 0.0
    if rng.random() < 0.4:
        delay = period * rng.integers(1, 8) if period else 10 ** rng.uniform(-2, 0.5)
    gain = rng.choice([-1, 1]) * 10 ** rng.uniform(-6, 6)
    return Drawn(top, bottom, delay, period, gain, 10 ** rng.uniform(-4, 4), form)


def unit_matrices(plant):
    """The plant without its units and delay. If it is sampled, x+ = x + a x + b u."""
    a, b, c, d = scipy.signal.tf2ss(plant.top, plant.bottom)
    if plant.period:
        size = len(a)
        block = np.block([[a, np.eye(size)], [np.zeros((size, 2 * size))]])
        integral = scipy.linalg.expm(plant.period * block)[:size, size:]
        a, b = integral @ a, integral @ b
    return a, b, c, d


def as_given(plant, rng):
    """The plant as a user would have it, with the round-off of python-control's conversions."""
    speed, dt = plant.speed, plant.period / plant.speed
    if plant.form == "transfer function":
        top, bottom = (p / speed ** np.arange(len(p))[::-1] for p in (plant.top, plant.bottom))
        system = control.tf(plant.gain * top, bottom)
    elif plant.form == "sampled transfer function":
        early = rng.choice([1, plant.gain])  # the gain's place decides the numerator's round-off
        sampled = control.c2d(control.tf(early * plant.top, plant.bottom), plant.period)
        system = control.tf(plant.gain / early * sampled.num[0][0], sampled.den[0][0], dt)
    else:
        a, b, c, d = scipy.signal.tf2ss(plant.top, plant.bottom)
        basis = np.diag(10 ** rng.uniform(-3, 3, len(a)))
        if rng.random() < 0.5:
            turn = np.linalg.qr(rng.normal(size=a.shape))[0]
            basis = basis @ turn @ np.linalg.inv(scipy.linalg.matrix_balance(a, permute=False)[1])
        back = np.linalg.inv(basis)
        a, b, c = speed * basis @ a @ back, speed * basis @ b, plant.gain * c @ back
        system = control.ss(a, b, c, plant.gain * d)
        system = control.c2d(system, dt) if dt else system
    return dc.Plant(system, delay=plant.delay / speed)


def unit_controller(plant, controller):
    """The controller's matrices in the units of `unit_matrices`."""
    a, b, c, d = controller.A, controller.B, plant.gain * controller.C, plant.gain * controller.D
    return (
        (a - np.eye(len(a)), b, c, d) if plant.period else (a / plant.speed, b / plant.speed, c, d)
    )


def exact(array):
    return np.frompyfunc(Fraction, 1, 1)(np.asarray(array, float))


def polynomials(a, b, c, d):
    """The numerator and the denominator in exact fractions, by Faddeev and LeVerrier's rule."""
    a, b, c, d, unit = map(exact, (a, b, c, d, np.eye(len(a))))
    top, bottom, adjugate = [d[0, 0]], [Fraction(1)], unit
    for k in range(1, len(a) + 1):
        product = a @ adjugate
        bottom.append(-product.trace() / k)
        top.append((c @ adjugate @ b)[0, 0] + d[0, 0] * bottom[-1])
        adjugate = product + bottom[-1] * unit
    return np.array(top), np.array(bottom)


def hurwitz(polynomial):
    """Routh's test, in exact fractions."""
    upper, lower = list(polynomial[::2]), list(polynomial[1::2])
    while lower:
        if upper[0] * lower[0] <= 0:
            return False
        rest = zip(upper[1:], [*lower[1:], 0], strict=False)
        upper, lower = lower, [u - upper[0] / lower[0] * v for u, v in rest]
    return True


def loop_polynomials(plant, controller):
    """The loop gain in s or, with its delay, in w = z - 1."""
    own_top, own_bottom = polynomials(*unit_controller(plant, controller))
    top, bottom = exact(plant.top), exact(plant.bottom)
    if plant.period:
        top, bottom = polynomials(*unit_matrices(plant))
        # Sampling keeps integrators and a zero at the origin exactly.
        top[-1] *= bool(plant.top[-1])
        bottom[len(np.trim_zeros(plant.bottom, "b")) :] = Fraction(0)
        for _ in range(round(plant.delay / plant.period)):
            bottom = np.convolve(bottom, exact([1, 1]))
    return np.convolve(top, own_top), np.convolve(bottom, own_bottom)


def truly_stable(plant, top, bottom):
    closed = np.polyadd(top, bottom)
    if not closed[-1]:
        return False
    if plant.period:  # w = 2 s / (1 - s) maps the left half-plane to the stable disc
        image, power = closed[:1], exact([1])
        for coefficient in closed[1:]:
            power = np.convolve(power, exact([-1, 1]))
            image = np.polyadd(np.convolve(image, exact([2, 0])), coefficient * power)
        return hurwitz(image)
    if not plant.delay:
        return hurwitz(closed)
    return stable_with_delay(top.astype(float), bottom.astype(float), plant.delay)


def stable_with_delay(top, bottom, delay):
    """Count the roots of bottom + top exp(-delay s), by following them as the delay grows.

    They cross the axis only where |top| = |bottom|, at delays and in a direction that are known in
    closed form (Walton and Marshall, 1987).
    """
    top = np.trim_zeros(top, "f") if top.any() else top[:1]
    if len(top) == len(bottom) and abs(top[0]) >= abs(bottom[0]):
        return False

    def squared(p):
        even = np.convolve(exact(p), exact(p * (-1.0) ** np.arange(len(p))[::-1]))[::2]
        return even * (-1) ** np.arange(len(even))[::-1]

    difference = np.polysub(squared(bottom), squared(top)).astype(float)
    unstable = np.sum(accurate_roots(np.polyadd(top, bottom)).real >= 0)
    for square in accurate_roots(difference):
        if square.real > 0 and abs(square.imag) < 1e-9 * square.real:
            omega = np.sqrt(square.real)
            phase = np.angle(-np.polyval(top, 1j * omega) / np.polyval(bottom, 1j * omega))
            crossings = np.floor((omega * delay - phase % (2 * np.pi)) / (2 * np.pi)) + 1
            unstable += 2 * crossings * np.sign(np.polyval(np.polyder(difference), square.real))
    return unstable == 0


def accurate_roots(polynomial):
    """Small roots are taken from the reversed polynomial, in which they are the large ones."""
    polynomial = np.trim_zeros(polynomial)
    large, small = np.roots(polynomial), 1 / np.roots(polynomial[::-1])
    large, small = (each[np.argsort(np.abs(each))].astype(complex) for each in (large, small))
    few = np.sum(np.abs(large) < 1e-3)
    return np.r_[small[:few], large[few:]]


def true_peaks(plant, top, bottom):
    """The peaks of S and of T, on a dense grid with more points at each resonance."""
    top, bottom = top.astype(float), bottom.astype(float)
    roots = np.r_[np.roots(np.polyadd(top, bottom)), np.roots(bottom)].astype(complex)
    if plant.period:
        roots = np.log(roots[roots != -1] + 1) / plant.period
    near = roots.imag[:, None] + np.abs(roots.real[:, None]) * np.linspace(-3, 3, 61)
    high = np.pi / plant.period if plant.period else 1e7
    omega = np.r_[np.geomspace(1e-10, high, 30_000), near[(near > 0) & (near < high)]]
    point = np.expm1(1j * omega * plant.period) if plant.period else 1j * omega
    loop = np.polyval(top, point) / np.polyval(bottom, point)
    if not plant.period:
        loop *= np.exp(-point * plant.delay)
    return {"S": np.abs(1 / (1 + loop)).max(), "T": np.abs(loop / (1 + loop)).max()}


def designed(plant, given, rng):
    """A design whose last goal is the peak of the channel that is returned with it."""
    limit, kind = rng.uniform(1.3, 2.5), rng.integers(6)
    options = {"seed": int(rng.integers(100)), "starts": 3, "tol": 1e-4, "max_iterations": 60}
    if kind < 3:
        lag = 10 ** rng.uniform(-3, -1) / plant.speed
        form = ({"kind": "PI"}, {"kind": "PID"}, {"kind": "PID", "filter_time": lag})[kind]
        return dc.tune_pid(given, max_sensitivity=limit, **form, **options), "S"
    if kind == 3:
        return dc.tune(given, dc.PID("PI"), dc.PeakGain("S"), **options), "S"
    structure, channel = ((dc.FixedOrder(1), "T"), (dc.Rational(1), "S"))[kind - 4]
    bound = dc.PeakGain(channel, limit=limit)
    return dc.tune(given, structure, dc.PeakGain("GS"), constraints=bound, **options), channel


def trial(seed):
    """Return how the design of this seed ended, and what it claims falsely, if anything."""
    rng = np.random.default_rng(seed)
    plant = drawn_plant(rng, FORMS[seed % len(FORMS)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # SciPy's, of small coefficients
        given = as_given(plant, rng)
    try:
        design, channel = designed(plant, given, rng)
    except ValueError as error:
        if "sampled so fast" not in str(error):
            raise
        return "refused", ""
    if design.result is not None and design.result.success != design.success:
        return design.status, "its result contradicts it"
    if not design.stable:
        return design.status, "a success without stability" * design.success
    top, bottom = loop_polynomials(plant, design.controller)
    if not truly_stable(plant, top, bottom):
        return design.status, "the true loop is not stable"
    peak, goal = true_peaks(plant, top, bottom)[channel], design.goals[-1]
    # A sampled transfer function is accepted while it holds the plant to 1%.
    slack = 0.02 if plant.form == "sampled transfer function" else 1e-3
    if design.success and peak > (1 + slack) * min(goal.value, goal.limit or np.inf):
        return design.status, f"the peak of {channel} is {peak:.6g}, and not {goal.value:.6g}"
    return design.status, ""


def main(count, first=0):
    endings, false = Counter(), 0
    for seed in range(first, first + count):
        try:
            ending, fault = trial(seed)
        except Exception as error:
            ending, fault = "raised", repr(error)
        endings[str(ending)] += 1
        if fault:
            false += 1
            sys.stdout.write(f"seed {seed}, {FORMS[seed % len(FORMS)]}, {ending}: {fault}\n")
            sys.stdout.flush()
    sys.stdout.write(f"{false} false of {count}: {dict(endings.most_common())}\n")
    return bool(false)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
