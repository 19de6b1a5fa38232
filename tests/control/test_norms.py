from fractions import Fraction

import control
import numpy as np
import pytest
import scipy.signal

from designopt.control import hinf_norm
from designopt.control.linsys.realisation import realise
from tests.control.judges import norm, random_system, response, s

RESONANCE = 1 / (0.2 * np.sqrt(0.99))


@pytest.mark.parametrize(
    ("system", "value", "omega"),
    [
        (1 / (s + 2), 0.5, 0),
        (3 * s / (s + 1), 3, np.inf),
        (control.tf(-4, 1), 4, 0),
        (0 * s / (s + 1), 0, 0),
        (1 / (s**2 + 2e-9 * s + 1), 5e8, 1),
        (control.ss(1 / (s**2 + 0.2 * s + 1)) ** 6, RESONANCE**6, np.sqrt(0.98)),
        (1 / (s**2 + 0.2 * s + 1) ** 6, RESONANCE**6, np.sqrt(0.98)),
        (1 / ((s + 1e-8) * (s + 1) * (s + 1e8)), 1, 0),
        (s / (s + 1) ** 2, 0.5, 1),
        ((s - 1) / (s**2 - 1), 1, 0),
        (control.tf([1, -2, 3], [1, 0, 0], 0.1), 6, np.pi / 0.1),
        (control.tf(1, [1, -0.999999], True), 1e6, 0),
        (control.tf([[[3], [4]]], [[[1, 1], [1, 1]]]), 5, 0),
        (control.ss([], [], [], [[3.0], [4.0]]), 5, 0),
    ],
)
def test_closed_forms(system, value, omega):
    found = hinf_norm(system)
    assert found[0] == pytest.approx(value, rel=1e-8)
    assert found[1] == pytest.approx(omega, rel=1e-4, abs=1e-9)


@pytest.mark.parametrize("speed", [1e-6, 1.0, 1e9])
def test_time_scale_does_not_matter(speed):
    value, omega = hinf_norm(speed**2 / (s**2 + 0.2 * speed * s + speed**2))
    assert (value, omega / speed) == pytest.approx((RESONANCE, np.sqrt(0.98)), rel=1e-7)


@pytest.mark.parametrize(
    "system",
    [
        1 / (s - 1),
        1 / s,
        1 / (s**2 + 1),
        1 / (s**2 + 1) ** 2,
        control.tf(1, [1, 1], 0.1),
        control.ss([[-1, 0], [0, 1]], [[1], [0]], [[1, 0]], 0),
    ],
)
def test_unstable_and_marginal_systems_have_infinite_norm(system):
    assert hinf_norm(system)[0] == np.inf


@pytest.mark.parametrize("cutoff", [1e-6, 1e5])
def test_order_thirty_at_any_time_scale(cutoff):
    assert hinf_norm(1 / (s / cutoff + 1) ** 30)[0] == pytest.approx(1, rel=1e-7)


@pytest.mark.parametrize("cutoff", [1e-6, 1e-4, 1e5])
def test_badly_scaled_filters_of_high_order(cutoff):
    filters = [
        scipy.signal.butter(24, cutoff, analog=True),
        scipy.signal.cheby1(16, 1, cutoff, analog=True),
        scipy.signal.ellip(10, 1, 60, cutoff, analog=True),
        scipy.signal.butter(8, [cutoff, 2 * cutoff], "band", analog=True),
    ]
    assert [hinf_norm(control.tf(*each))[0] for each in filters] == pytest.approx([1] * 4, rel=1e-7)


@pytest.mark.parametrize("speed", [1e-4, 1e4, 1e6])
def test_peaks_crowded_against_either_end_of_the_circle(speed):
    # The bilinear transform keeps the norm, and takes fast poles to z = -1.
    system = control.c2d(control.ss(speed**2 / (s**2 + 0.2 * speed * s + speed**2)), 1, "tustin")
    assert hinf_norm(system)[0] == pytest.approx(RESONANCE, rel=1e-8)


def test_ripple_of_a_long_fir_filter():
    taps = scipy.signal.remez(61, [0, 0.2, 0.25, 0.5], [1, 0])
    expected = np.abs(np.fft.rfft(taps, 2**20)).max()
    assert hinf_norm(control.tf(taps, np.eye(61)[0], 1))[0] == pytest.approx(expected, rel=1e-9)


def random_cases(dt, count):
    rng = np.random.default_rng(1)
    for _ in range(count):
        sizes = rng.integers(1, 15), *rng.integers(1, 4, 2)
        yield rng, random_system(rng, *sizes, dt, 10 ** rng.uniform(-6, 0))


@pytest.mark.parametrize("dt", [0, 0.1])
def test_random_systems_in_any_units(dt):
    for rng, system in random_cases(dt, 12):
        units, gain = 10 ** rng.uniform(-6, 6, system.nstates), 10 ** rng.uniform(-8, 8)
        a, b = system.A * units / units[:, None], system.B / units[:, None]
        scaled = control.ss(a, b, gain * system.C * units, gain * system.D, dt)
        assert hinf_norm(scaled)[0] == pytest.approx(gain * norm(system), rel=1e-7)


@pytest.mark.parametrize("dt", [0, 0.1])
def test_against_slicot(dt):
    pytest.importorskip("slycot")
    for _, system in random_cases(dt, 100):
        assert hinf_norm(system)[0] == pytest.approx(control.linfnorm(system, 1e-10)[0], rel=1e-7)


@pytest.mark.parametrize("dt", [0, 0.5])
@pytest.mark.parametrize("feedthrough", [0.0, 1.0])
def test_level_set_finds_a_peak_that_the_grid_misses(dt, feedthrough):
    from designopt.control.linsys.peaks import highest, whole_band

    system = control.ss(feedthrough / (s + 1) * s + 1 / (s + 1) + 0.01 / (s**2 + 0.002 * s + 4))
    system = control.c2d(system, dt, "tustin") if dt else system
    grid = np.array([0, 0.1, whole_band(dt)[1]])
    found = highest(lambda w: response(system, np.minimum(w, 1e9)), grid, realise(system, ""), dt)
    assert found[0] == pytest.approx(norm(system), rel=1e-8)
    assert found[0] > 2


@pytest.mark.parametrize(
    ("system", "error", "words"),
    [
        (s + 1, ValueError, "must be proper"),
        (control.frd([1, 2], [1, 2]), TypeError, "StateSpace or TransferFunction"),
        (np.eye(2), TypeError, "got ndarray"),
        (control.ss(np.nan, 1, 1, 0), ValueError, "finite"),
    ],
)
def test_bad_systems_are_refused(system, error, words):
    with pytest.raises(error, match=words):
        hinf_norm(system)


def exact_gain(numerator, denominator, omega):
    """|H| at a rational point of the unit circle, in exact arithmetic."""
    t = Fraction(float(np.tan(omega / 2)))
    x, y = (1 - t * t) / (1 + t * t), 2 * t / (1 + t * t)

    def square(coefficients):
        u = v = Fraction(0)
        for coefficient in coefficients:
            u, v = u * x - v * y + Fraction(float(coefficient)), u * y + v * x
        return u * u + v * v

    return float(square(numerator) / square(denominator)) ** 0.5


@pytest.mark.parametrize(("order", "edge"), [(8, 0.05), (8, 0.1), (12, 0.2)])
def test_discrete_filters_whose_poles_cluster(order, edge):
    numerator, denominator = scipy.signal.ellip(order, 1, 40, edge)
    value, omega = hinf_norm(control.tf(numerator, denominator, 0.5))
    assert value == pytest.approx(exact_gain(numerator, denominator, omega * 0.5), rel=1e-6)
    others = [exact_gain(numerator, denominator, w) for w in np.linspace(0, np.pi * edge, 100)]
    assert value >= max(others) * (1 - 1e-6)
