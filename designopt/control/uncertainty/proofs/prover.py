"""From an uncertain plant, a controller and a goal's meter to the claims that can be proved."""

from typing import Any

import control
import numpy as np

from designopt._arrays import real_array
from designopt.control.goals.gain_meter import GainMeter
from designopt.control.goals.weights import Weight
from designopt.control.loops.plant_model import PlantModel
from designopt.control.uncertainty.proofs import exact
from designopt.control.uncertainty.proofs.claims import Attempt, Claim, GainLimit, Stability
from designopt.control.uncertainty.proofs.polynomials import Polynomials, Surroundings
from designopt.control.uncertainty.proofs.system_matrix import SystemMatrix
from designopt.control.uncertainty.uncertain import Uncertain, box_of, named, options_of
from designopt.enclosures.branch_and_bound import Reason
from designopt.enclosures.trace import UntraceableError
from designopt.report import described

_HARMLESS_OPTIONS = {"nmeas", "ncon", "unstable_poles"}
_NO_ENCLOSURE = (
    "Near {place} the plant may be undefined, or round-off hides the answer, as it does for a pole "
    "on the boundary of stability and for a loop of high order."
)
_OBSTACLES = {
    Reason.MAX_TIME: "The proof reached max_time after {boxes:,} boxes.",
    Reason.MAX_BOXES: "The proof gave up after {boxes:,} boxes; max_time can allow more.",
    Reason.ROUND_OFF: "Round-off hides the answer near {place}.",
    Reason.UNRESOLVED: "The answer stays open in the narrowest box near {place}.",
    Reason.UNBOUNDED: _NO_ENCLOSURE,
    Reason.UNDEFINED: _NO_ENCLOSURE,
    Reason.REFUTED: (
        "It fails at {place}, where the computed loop does not show it: by round-off, or through a "
        "pole that cancels or is repeated in (num, den)."
    ),
}


class Prover:
    """Proofs about one controller around the plants of a box.

    Whatever cannot be put to a proof raises `UntraceableError`, with the reason.

    Parameters
    ----------
    model : PlantModel
        Of any one of the plants, for its wiring and its time base.
    controller : system
        Its numbers are taken as exact.
    """

    def __init__(self, uncertain: Uncertain, model: PlantModel, controller: Any) -> None:
        self._uncertain, self._dt, wiring = uncertain, model.dt, model.interconnection
        if wiring.perturbations:
            raise UntraceableError("A plant with unmodelled dynamics has no proof.")
        if added := options_of(uncertain).keys() - _HARMLESS_OPTIONS:
            raise UntraceableError(f"A plant with {min(added)}= has no proof.")
        shape = wiring.read.shape[1], len(wiring.drive)
        self._system = SystemMatrix(
            uncertain.function, list(uncertain.ranges), box_of(uncertain), shape, bool(model.dt)
        )
        self._around = Surroundings(wiring, exact.ratio_of(controller))
        self._characteristic = self._around.characteristic()

    def stability(self, *, work: float, deadline: float) -> Attempt:
        """Try to prove that every loop is internally stable."""
        polynomial = self._polynomials(self._characteristic[None], reduced=False)
        # With a direct gain, or in discrete time, a vanishing leading coefficient is a fault.
        harmless = self._system.strictly_proper and not self._dt
        claim = Stability(polynomial, self._system.nominal, may_lose_degree=harmless)
        return self._attempt(claim, work, deadline)

    def gain(self, meter: GainMeter, limit: float, *, work: float, deadline: float) -> Attempt:
        """Try to prove that the gain which a meter measures is at most `limit`."""
        tops = np.moveaxis(self._around.numerators(meter.channel), -1, 0)
        if meter.offset is not None:
            tops = tops + exact.constants(meter.offset) * self._characteristic[:, None, None]
        after = exact.side_by_side([_exact(each) for each in meter.weighting.outputs])
        before = exact.side_by_side([_exact(each) for each in meter.weighting.inputs])
        tops = after.numerators @ tops @ before.numerators
        bottom = self._characteristic * (after.denominator * before.denominator)
        cofactors = np.vstack((bottom, tops.reshape(len(tops), -1).T))
        polynomials = self._polynomials(cofactors, reduced=True)
        claim = GainLimit(polynomials, tops.shape[1:], meter.band, self._dt, limit)
        return self._attempt(claim, work, deadline)

    def _attempt(self, claim: Claim, work: float, deadline: float) -> Attempt:
        system = self._system
        attempt = claim.attempt(system.lower, system.upper, work=work, deadline=deadline)
        if attempt.parameters is not None:
            system.confirm(attempt.parameters[None])
        return attempt

    def _polynomials(self, cofactors: np.ndarray, *, reduced: bool) -> Polynomials:
        borders, discrete = self._around.borders, bool(self._dt)
        return Polynomials(self._system, borders, cofactors, discrete=discrete, reduced=reduced)

    def obstacle(self, attempt: Attempt) -> str:
        """Say why an attempt did not prove its claim."""
        uncertain, point = self._uncertain, attempt.parameters
        values = {} if point is None else named(uncertain, point)
        varying = {name: each for name, each in values.items() if np.ptp(uncertain.ranges[name])}
        place = described(varying, 7) or "the given plant"
        return _OBSTACLES[attempt.reason].format(place=place, boxes=attempt.boxes)


def _exact(weight: Weight) -> exact.Ratio:
    """Return a weight as it was given, with a scalar one repeated along the diagonal."""
    if weight.function is not None:
        raise UntraceableError(f"Its {weight.what} is a function, and a proof needs a system.")
    if weight.own_dt != weight.dt:
        raise UntraceableError(
            f"Its {weight.what} is continuous, and a proof needs one with the plant's time base."
        )
    given = 1.0 if weight.given is None else weight.given
    if not isinstance(given, control.LTI):
        given = real_array(given, weight.what)
        given = np.diag(given) if given.ndim == 1 else given
    ratio = exact.ratio_of(given)
    return exact.side_by_side([ratio] * weight.size) if ratio.numerators.size == 1 else ratio
