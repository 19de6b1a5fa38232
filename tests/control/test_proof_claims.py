"""The claims about a box of plants, against brute force that shares no code with them."""

import itertools
from fractions import Fraction
from math import inf

import control
import numpy as np
import pytest
import scipy.optimize
import scipy.signal

from designopt.control import PeakGain
from designopt.control.goals.goal import meter_of
from designopt.control.loops.kinds import prepare
from designopt.control.uncertainty.proofs import claims, exact
from designopt.control.uncertainty.proofs.prover import Prover
from designopt.control.uncertainty.uncertain import Uncertain
from designopt.enclosures.branch_and_bound import Reason

s = control.tf("s")


def attempt(plant, controller, goal=None, limit=None, work=1e9):
    (model,) = prepare(plant.at())
    prover = Prover(plant, model, controller)
    if goal is None:
        return prover.stability(work=work, deadline=inf)
    return prover.gain(meter_of(goal, model), limit, work=work, deadline=inf)


class Drawn:
    """A random plant with two parameters, a controller that stabilises it, and a weighted gain."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.dt, self.ratio = 0.5 * (seed % 2), seed % 3 == 0
        outputs, inputs = (1, 1) if self.ratio else random.integers(1, 3, 2)
        states, order = random.integers(1, 4), random.integers(0, 3)
        self.nominal = self._stable(random, states, outputs, inputs)
        self.changes = 0.3 * random.normal(size=(2, *self.nominal.shape))
        self.changes *= random.random(self.changes.shape) < 0.6
        self.states = states
        packed = self._stable(random, order, inputs, outputs)
        while True:
            packed[order:] /= 2
            self.controller = control.ss(*self._parts(packed, order), self.dt)
            if self.growth((0, 0)) < -0.02:
                break
        self.channel = ["S", "T", "KS", "GS", "Si", "Ti"][random.integers(6)]
        self.weight = control.tf([1, random.uniform(-0.9, 2)], [2, 1], self.dt)
        self.band = (0.3, 2.0) if seed % 5 == 0 else None

    def _stable(self, random, states, outputs, inputs):
        packed = random.normal(size=(states + outputs, states + inputs))
        a = packed[:states, :states]
        poles = np.linalg.eigvals(a)
        if self.dt:
            a *= 0.8 / np.abs(poles).max(initial=1.0)
        else:
            a -= (poles.real.max(initial=0.0) + 0.3) * np.eye(states)
        packed[states:, states:] *= random.integers(2) or not states
        return packed

    @staticmethod
    def _parts(packed, n):
        return packed[:n, :n], packed[:n, n:], packed[n:, :n], packed[n:, n:]

    def function(self, p, q):
        packed = self.nominal + p * self.changes[0] + np.sin(q) * (1 + p / 4) * self.changes[1]
        if not self.ratio:
            return *self._parts(packed, self.states), self.dt
        poles = np.poly(self.nominal[:-1, :-1])
        return packed[-1], poles + (packed - self.nominal)[0] / 3, self.dt

    def system(self, point):
        given = self.function(*point)
        return control.ss(*(scipy.signal.tf2ss(*given[:2]) if self.ratio else given[:4]), self.dt)

    def uncertain(self, size):
        return Uncertain(self.function, {"p": (-size, size), "q": (-size, size)})

    def poles(self, point):
        return control.feedback(self.system(point), self.controller).poles()

    def growth(self, point):
        poles = self.poles(point)
        return np.abs(poles).max() - 1 if self.dt else poles.real.max()

    def gains(self, point, omega):
        z = np.exp(1j * omega * self.dt) if self.dt else 1j * omega
        g, k = (
            each.C @ np.linalg.solve(z[:, None, None] * np.eye(each.nstates) - each.A, each.B[None])
            + each.D
            for each in (self.system(point), self.controller)
        )
        outer, inner = (np.linalg.inv(np.eye(each.shape[1]) + each) for each in (g @ k, k @ g))
        response = {"S": outer, "T": g @ k @ outer, "KS": k @ outer, "GS": outer @ g}
        response |= {"Si": inner, "Ti": k @ g @ inner}
        return np.linalg.norm(response[self.channel], 2, axis=(1, 2)) * np.abs(self.weight(z))

    def peak(self, point):
        low, high = self.band or (1e-8, np.pi / self.dt if self.dt else 1e8)
        poles = self.poles(point)
        resonances = np.clip(np.angle(poles) / self.dt if self.dt else poles.imag, low, high)
        omega = np.unique(np.r_[np.geomspace(low, high, 250), resonances])
        for _ in range(6):
            top = (gains := self.gains(point, omega)).argmax()
            omega = np.linspace(omega[max(top - 1, 0)], omega[min(top + 1, len(omega) - 1)], 15)
        return gains.max()


def largest(function, size):
    grid = list(itertools.product(np.linspace(-size, size, 4), repeat=2))
    start, bounds = max(grid, key=function), [(-size, size)] * 2
    return -scipy.optimize.minimize(lambda x: -function(x), start, bounds=bounds, tol=1e-7).fun


def check_drawn(seed):
    """Return how the claims ended, after checking that brute force agrees with each."""
    drawn, size, endings = Drawn(seed), 3.0, []
    while True:
        found = attempt(drawn.uncertain(size), drawn.controller)
        endings.append(found.reason)
        if found.proved:
            break
        if found.reason is Reason.REFUTED:
            assert drawn.growth(found.parameters) > 0
        size /= 2
    assert largest(drawn.growth, size) < 0
    plant, worst = drawn.uncertain(size), largest(drawn.peak, size)
    goal = PeakGain(drawn.channel, weight=drawn.weight, band=drawn.band)
    assert attempt(plant, drawn.controller, goal, worst * (1 - 1e-5), 1e8).reason in (
        Reason.REFUTED,
        Reason.MAX_BOXES,
    )
    found = attempt(plant, drawn.controller, goal, worst * (1 + 1e-3))
    if found.reason is Reason.REFUTED:
        assert drawn.peak(found.parameters) > worst * (1 + 9e-4)
    return endings, found.reason


@pytest.mark.parametrize("seed", [2, 3, 5])
def test_random_loops_agree_with_brute_force(seed):
    stability, gain = check_drawn(seed)
    assert {*stability, gain} <= {Reason.CLOSED, Reason.REFUTED}


def test_a_systems_polynomials_are_exact():
    third = 1 / 3
    system = control.ss([[third, 1], [0.1, -2]], np.eye(2), np.eye(2), 0)
    ratio = exact.ratio_of(system)
    assert ratio.denominator.terms == [-2 * Fraction(third) - Fraction(0.1), 2 - Fraction(third), 1]
    assert exact.minor(ratio, [0, 1], [1, 0]).terms == [-1]
    assert exact.ratio_of(third / s + 1 / s).denominator.terms == [0, 1]


@pytest.mark.parametrize(("offset", "stable"), [(-(2.0**-40), True), (0, False), (2.0**-50, False)])
def test_the_boundary_of_stability_is_never_passed_by_rounding(offset, stable):
    plant = Uncertain(lambda k: ([k], [1, 3, 3, 1]), {"k": (1, 8 + 8 * offset)})
    assert attempt(plant, control.tf(1, 1)).proved == stable


def test_a_plant_that_is_infinite_at_an_end_is_not_proved():
    plant = Uncertain(lambda m: ([1], [1, 1 / m]), {"m": (0, 1)})
    assert not attempt(plant, control.tf(1, 1), work=1e7).proved


@pytest.mark.parametrize(("factor", "proved"), [(1.001, True), (0.999, False)])
def test_a_matrix_gain_with_weights_on_both_sides_and_an_integrator(factor, proved):
    turn = np.array([[0.6, 0.8, 0], [-0.8, 0.6, 0], [0, 0, 1]])

    def plant(k):
        return -np.eye(3), turn * (k * np.array([1, 2, 3])), turn.T, 0

    # S = s / (s + k i) on the diagonal, so S / s peaks at 1 / (k i), and the weights rotate it.
    controller = control.ss(np.zeros((3, 3)), np.eye(3), np.eye(3), np.eye(3))
    goal = PeakGain("S", weight=1 / s, input_weight=turn)
    found = attempt(Uncertain(plant, {"k": (2, 2.1)}), controller, goal, factor / 2, work=3e8)
    assert found.reason is (Reason.CLOSED if proved else Reason.REFUTED)


@pytest.mark.parametrize(("factor", "proved"), [(1.001, True), (0.999, False)])
def test_a_resonance_of_any_sharpness_and_time_scale(factor, proved):
    plant = Uncertain(lambda k: ([k * 1e12], [1, 2, 1e12 - 1e12 * k]), {"k": (0.25, 0.25)})
    peak = 0.25 / (2 * 1e-6)  # the damping is 1e-6, at 1e6 rad/s
    assert attempt(plant, control.tf(1, 1), PeakGain("T"), factor * peak).proved == proved


@pytest.mark.parametrize(("seed", "channel"), [(0, "S"), (1, "KS"), (2, "Si")])
def test_the_excess_for_a_vanishing_lag_holds_for_every_leading_coefficient(
    monkeypatch, seed, channel
):
    """Its matrix must be u^2 A + 2 u B + C, for the u at which the true gain is."""
    random, seen = np.random.default_rng(seed), []
    b, c, k = random.normal(size=(3, 2, 2))
    plant = Uncertain(lambda a: ([[-a, 1], [0, -2]], b, c, np.zeros((2, 2))), {"a": (1, 1)})
    controller = control.ss(-1, [[1, 2]], [[1], [-1]], k / 2)
    g, gain = c @ np.linalg.solve([[20j + 1, -1], [0, 20j + 2]], b), controller(20j)
    inverse = np.linalg.inv(np.eye(2) + (gain @ g if channel == "Si" else g @ gain))
    response = gain @ inverse if channel == "KS" else inverse
    original, limit = claims._pivots, 3.0

    def recorded(*parts):
        real, imaginary = (each.model.centre[:, 0].reshape(each.shape) for each in parts)
        seen.append(real + 1j * imaginary)
        return original(*parts)

    monkeypatch.setattr(claims, "_pivots", recorded)
    monkeypatch.setattr(claims, "_may_vanish", lambda value: np.array([True]))
    attempt(plant, controller, PeakGain(channel, band=(20, 20 + 1e-9)), limit)
    ordinary, block = seen[:2]
    # The reversed polynomials give the conjugate response.
    slack = (np.eye(2) - response.conj().T @ response / limit**2).conj()
    assert ordinary / ordinary[0, 0] == pytest.approx(slack / slack[0, 0], abs=1e-6)
    a, mixed, rest = block[:2, :2], block[:2, 2:], block[2:, 2:]
    terms = np.array([a, 2 * mixed, rest]).reshape(3, -1).T
    (square, u, one), *_ = np.linalg.lstsq(terms, ordinary.ravel())
    assert terms @ [square, u, one] == pytest.approx(ordinary.ravel(), rel=1e-6)
    assert u**2 == pytest.approx(square * one, rel=1e-4)


def test_a_peak_where_the_lag_vanishes_at_infinite_frequency():
    """There the loop gain is 2, so T is 2 / 3, and it is less everywhere else."""
    plant = Uncertain(lambda lag: ([2], [lag, 1]), {"lag": (0, 0.1)})
    lead = (s + 0.1) / (s + 1)
    assert attempt(plant, lead, PeakGain("T"), 0.6667).proved
    assert attempt(plant, lead, PeakGain("T"), 0.6666).reason is Reason.REFUTED
