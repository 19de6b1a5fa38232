"""Random plants, measured as instruments do, tuned on the data and judged on the true plant.

For a long run:  python -m tests.control.test_random_data FIRST LAST [--steps] [--starts N]
"""

import argparse
import collections
from typing import NamedTuple

import control
import numpy as np
import pytest
from scipy import signal

from designopt.control import PID, Design, IntegralGain, PeakGain, Plant, StaticGain, tune

SLACK = 1.15  # by which noise and the gaps between points may hide the true peak of S
PROBES = 8


class Truth(NamedTuple):
    """gain * prod(s - zeros) / prod(s - poles) * exp(-delay s), in a time unit of 1 / `speed`."""

    zeros: np.ndarray
    poles: np.ndarray
    gain: float
    delay: float
    speed: float

    def parts(self, omega):
        s = 1j * omega[:, None]
        top = self.gain * (s - self.zeros).prod(axis=1) * np.exp(-1j * omega * self.delay)
        return top, (s - self.poles).prod(axis=1)

    def at(self, omega):
        return np.divide(*self.parts(omega))


def spread(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def pair(omega, damping):
    return list(omega * (-damping + np.array([1j, -1j]) * np.sqrt(1 - damping**2)))


def random_plant(rng):
    """Corners lie between 0.1 and 10, but for slow poles and zeros near the origin."""
    kind = rng.choice(["lags", "lags", "integrating", "mass", "unstable", "washout"])
    poles, zeros = list(-spread(rng, 0.1, 10, rng.integers(1, 4))), []
    slow = 0.0 if rng.uniform() < 0.5 else spread(rng, 1e-4, 0.03)
    if kind == "integrating":
        poles[0] = -slow
    elif kind == "mass":
        poles = [0.0, -slow, *(-spread(rng, 2, 10, rng.integers(2)))]
    elif kind == "unstable":
        poles = [spread(rng, 0.05, 0.4), *(-spread(rng, 2, 10, rng.integers(3)))]
    elif kind == "washout":
        poles.append(-spread(rng, 0.1, 1))
        zeros.append(slow * rng.choice([-1, 1]))
    if len(poles) > len(zeros) + 1 and rng.uniform() < 0.3:
        zeros.append(spread(rng, 0.3, 10) * rng.choice([-1, 1]))
    for _ in range(rng.choice(3, p=[0.45, 0.35, 0.2])):
        omega, damping = spread(rng, 1, 8), spread(rng, 0.005, 0.3)
        poles += pair(omega, damping)
        if rng.uniform() < 0.5:
            zeros += pair(omega * rng.choice([rng.uniform(0.6, 0.95), 1.2]), damping)
    delay = spread(rng, 0.02, 0.5 if kind in ("mass", "unstable") else 5)
    shape = Truth(np.array(zeros), np.array(poles), 1.0, delay, spread(rng, 1e-4, 1e4))
    gain = rng.choice([-1, 1]) * spread(rng, 1e-6, 1e6) / abs(shape.at(np.array([0.3]))[0])
    return kind, shape._replace(gain=gain)


def measured(truth, rng):
    """Return a swept sine or a spectral estimate, with the blemishes of either."""
    spectral, top = rng.uniform() < 0.5, spread(rng, 12, 100)
    if spectral:
        omega = np.linspace(0, top, int(np.clip(top / spread(rng, 0.005, 0.1), 200, 2500)))
    else:
        omega = np.geomspace(spread(rng, 1e-3, 0.1), top, int(spread(rng, 60, 800)))
    clean = truth.at(np.maximum(omega, omega[1] / 2 * spectral))
    typical = abs(truth.at(np.array([0.3]))[0])
    level = np.hypot(spread(rng, 1e-4, 0.05) * abs(clean), spread(rng, 1e-6, 0.02) * typical)
    white = rng.normal(size=(len(omega) + 2, 2)) @ [1, 1j] / np.sqrt(2)
    noise = white[2:]
    if spectral:  # a Hann window mixes each bin with its neighbours, and the first with the offset
        noise = np.convolve(white, [-0.41, 0.82, -0.41], "valid")
        level[:2] += abs(clean[:2]) * [3, rng.choice([0, 0.3, 2])]
    if rng.uniform() < 0.2:  # hum
        level[rng.integers(len(omega) // 4, len(omega))] *= 30
    response = clean + level * noise
    coherence = 1 / (1 + 20 * (level / abs(clean)) ** 2)  # of an average over 20 records
    response[rng.integers(len(omega), size=rng.integers(3))] = np.nan
    rows = np.r_[np.arange(len(omega)), rng.integers(len(omega), size=rng.integers(3))]
    omega, response, coherence = truth.speed * omega[rows], response[rows], coherence[rows]
    unstable = int((truth.poles.real > 0).sum())
    if rng.uniform() < 0.5:
        return Plant(control.frd(response, omega), unstable_poles=unstable)
    return Plant.from_data(
        hertz=omega / (2 * np.pi),
        gain_db=20 * np.log10(abs(response)),
        phase_deg=np.angle(response, deg=True),
        coherence=coherence,
        unstable_poles=unstable,
    )


def random_process(rng):
    """What step tests are made on. Half the kinds are beyond the forms that are fitted."""
    kind = rng.choice(
        ["lags", "lags", "integrating", "tail", "inverse", "mode", "runaway", "drift"]
    )
    poles, zeros = list(-spread(rng, 0.1, 3, rng.integers(1, 5))), []
    if kind == "integrating" or (kind in ("mode", "drift") and rng.uniform() < 0.5):
        poles[0] = 0.0
    elif kind == "runaway":
        poles = [spread(rng, 0.02, 0.2), *(-spread(rng, 1, 5, rng.integers(2)))]
    elif kind == "tail":
        poles.append(max(poles) / spread(rng, 3, 10))
        zeros.append(poles[-1] * rng.uniform(1.05, 1.5))
    elif kind == "inverse":
        poles.append(-spread(rng, 0.1, 3))
        zeros.append(spread(rng, 0.2, 5))
    if kind == "mode":
        poles = poles[:2] + pair(spread(rng, 0.5, 5), spread(rng, 0.005, 0.2))
    gain, delay = rng.choice([-1, 1]) * spread(rng, 1e-6, 1e6), spread(rng, 0.1, 5)
    delay = min(delay, 1.0) if kind == "runaway" else delay
    return kind, Truth(np.array(zeros), np.array(poles), gain, delay, spread(rng, 1e-4, 1e4))


def recorded(kind, truth, rng):
    """Return the fit to one or three steps, with white or filtered noise, perhaps quantised."""
    moving = truth.poles[truth.poles != 0]
    length = (truth.delay + (1 / abs(moving)).sum()) * spread(rng, 3, 10)
    length = rng.uniform(1, 3) / truth.poles[0] + 2 if kind == "runaway" else length
    time = np.linspace(0, length, int(spread(rng, 300, 3000)))
    steps = [(0.1, 1.0), (0.45, -1.6), (0.7, 0.6)][: rng.choice([1, 1, 3])]
    bottom = np.poly(np.r_[truth.poles, 0]).real
    terms = signal.residue(truth.gain * np.atleast_1d(np.poly(truth.zeros)), bottom, tol=1e-9)
    output, drive, ringing = np.zeros((3, len(time)))
    for share, size in steps:
        start = time[int(share * len(time))]
        since, drive = np.maximum(time - start - truth.delay, 0), drive + size * (time >= start)
        for k, (residue, pole) in enumerate(zip(*terms[:2], strict=True)):
            power = int(k > 0 and pole == terms[1][k - 1])  # the second at zero is a ramp
            term = size * (residue * since**power * np.exp(pole * since)).real * (since > 0)
            output, ringing = output + term, ringing + term * (pole.imag != 0)
    span = np.ptp(output)
    level = spread(rng, 3e-4, 0.02) * span
    if kind == "mode":  # one that the noise hides is against the stated assumptions
        level = min(level, np.linalg.norm(ringing) / 15)
    output += (
        (kind == "drift") * rng.choice([-1, 1]) * spread(rng, 0.05, 0.5) * span * time / length
    )
    memory = rng.choice([0, 0, 0.7])
    output += level * signal.lfilter([1 - memory], [1, -memory], rng.normal(size=len(time)))
    if rng.uniform() < 0.3:
        output = np.round(output / level / 2) * level * 2
    return Plant.from_step(time / truth.speed, output + 3 * span, drive + 2)


def true_peak(truth, parameters):
    """Return the peak of S, or inf if the characteristic quasi-polynomial has an unstable root."""
    kp = np.ravel(parameters.get("gain", parameters.get("kp")))[0]
    ki, kd = parameters.get("ki", 0) / truth.speed, parameters.get("kd", 0) * truth.speed
    tf, integrates = parameters.get("tf", 0) * truth.speed, "ki" in parameters

    def terms(omega):
        s, (top, bottom) = 1j * omega, truth.parts(omega)
        own = (tf * s + 1) * s**integrates
        return bottom * own, top * (kp + ki / s + kd * s / (tf * s + 1)) * own

    omega = np.geomspace(1e-12, 1e6, 12_000)
    for _ in range(30):
        bottom, top = terms(omega)
        turns = np.angle((bottom + top)[1:] / (bottom + top)[:-1])
        wide = np.flatnonzero((abs(turns) > 0.05) & (abs(top / bottom)[1:] > 0.01))
        if not wide.size or len(omega) > 500_000:
            break
        omega = np.insert(omega, wide + 1, (omega[wide] + omega[wide + 1]) / 2)
    degree = len(truth.poles) + integrates + (tf > 0)
    stable = abs(turns.sum() - degree * np.pi / 2) < np.pi / 4
    return abs(bottom / (bottom + top)).max() if stable else np.inf


class Trial(NamedTuple):
    kind: str
    design: Design
    limit: float
    peak: float  # of S on the true plant
    wrong: str


def trial(seed, starts):
    rng = np.random.default_rng(seed)
    kind, truth = random_plant(rng)
    plant, limit = measured(truth, rng), rng.uniform(1.4, 2.2) + 0.6 * (kind == "unstable")
    structure, objective = PID("PI"), IntegralGain()
    if kind == "mass" or rng.uniform() < 0.4:
        structure = PID(fixed={"tf": spread(rng, 0.03, 0.3) / truth.speed})
    if kind != "mass" and rng.uniform() < (0.7 if kind == "washout" else 0.1):
        structure, objective = (
            StaticGain(),
            PeakGain("S", band=(0.2 * truth.speed, 0.4 * truth.speed)),
        )
    constraint = PeakGain("S", limit=limit)
    design = tune(plant, structure, objective, constraints=constraint, starts=starts, tol=1e-4)
    peak, wrong = true_peak(truth, design.parameters) if design.stable else np.nan, ""
    # Tuning keeps away from instability, so controllers around its result try the verdict harder.
    loop = design.loops[0]
    for _ in range(PROBES):
        factors = spread(rng, 0.1, 30) * spread(rng, 0.3, 3, loop.x.size)
        other = loop.moved(loop.x * factors * rng.choice([-1, 1], p=[0.25, 0.75]))
        if other.stable and true_peak(truth, other.parameters) == np.inf:
            wrong = f"FALSE STABLE nearby, at {other.parameters}"
    if peak == np.inf:
        wrong = "FALSE STABLE" + " AND SUCCESS" * design.success
    elif design.success and peak > SLACK * limit:
        wrong = "FALSE SUCCESS"
    return Trial(kind, design, limit, peak, wrong)


def step_trial(seed, starts):
    rng = np.random.default_rng(seed)
    kind, truth = random_process(rng)
    plant, limit = recorded(kind, truth, rng), rng.uniform(1.4, 2.0)
    derivative = PID(fixed={"tf": spread(rng, 0.01, 0.3) * truth.delay / truth.speed})
    structure = derivative if rng.uniform() < 0.5 else PID("PI")
    constraint = PeakGain("S", limit=limit)
    design = tune(plant, structure, IntegralGain(), constraints=constraint, starts=starts, tol=1e-4)
    peak, wrong = true_peak(truth, design.parameters), ""
    if design.stable and peak == np.inf:
        wrong = "FALSE STABLE" + " AND SUCCESS" * design.success
    elif design.success and peak > SLACK * limit:
        wrong = "FALSE SUCCESS"
    return Trial(kind, design, limit, peak, wrong)


@pytest.mark.parametrize(("gain", "stable"), [(1.55, True), (1.59, False), (-0.1, False)])
def test_the_judge_knows_the_limit_of_an_integrator_with_a_delay(gain, stable):
    truth = Truth(np.zeros(0), np.zeros(1), 1.0, 1.0, 1.0)
    assert (true_peak(truth, {"kp": gain}) < np.inf) == stable  # up to pi / 2


def test_no_false_verdict_on_random_step_tests():
    trials = [step_trial(seed, 1) for seed in range(9, 15)]
    assert not [(seed, each.wrong) for seed, each in enumerate(trials) if each.wrong]
    assert sum(each.design.success for each in trials) >= 2


def test_no_false_verdict_on_random_data():
    trials = [trial(seed, 1) for seed in range(16)]
    assert not [(seed, each.wrong) for seed, each in enumerate(trials) if each.wrong]
    assert sum(each.design.success for each in trials) >= 5  # refusing all would be no answer


def test_a_crossover_does_not_rest_on_the_first_bin_of_a_spectrum():
    rng = np.random.default_rng(3531)  # leakage has turned that bin by 50 degrees
    truth = random_plant(rng)[1]
    gains = {"kp": 5.465e-4, "ki": 2.67e-8, "kd": 5.863, "tf": 88.53}
    assert true_peak(truth, gains) == np.inf
    assert not tune(measured(truth, rng), PID(fixed=gains), PeakGain("S")).loops[0].stable


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    parser.add_argument("--starts", type=int, default=2)
    parser.add_argument("--steps", action="store_true", help="draw step tests")
    parser.add_argument("--verbose", action="store_true")
    options, counts = parser.parse_args(), collections.Counter()
    for seed in range(options.first, options.last + 1):
        kind, design, limit, peak, wrong = (step_trial if options.steps else trial)(
            seed, options.starts
        )
        counts[wrong[:24] or ("success" if design.success else design.message.split(":")[0])] += 1
        if wrong or (options.verbose and not design.success):
            print(f"{seed} {kind} {wrong} {peak:.3g}/{limit:.3g}: {design.message}", flush=True)
    print(dict(counts))
    return any(name.startswith("FALSE") for name in counts)


if __name__ == "__main__":
    raise SystemExit(main())
