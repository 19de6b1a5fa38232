"""Which of several plants no one controller was found to stabilise, and why if that is known."""

from collections.abc import Sequence

import numpy as np

from designopt.control.linsys.time_scales import integrators
from designopt.control.loops.plant_model import PlantModel
from designopt.control.synthesis.problem import plant_name
from designopt.control.verdict.stability import Feedback

_MOST_NAMED = 6


def conflict(models: Sequence[PlantModel], feedbacks: Sequence[Feedback | None]) -> tuple[str, str]:
    """Return the loops that were not stabilised together, and the reason or an empty string."""
    signs = [_required_sign(each) for each in feedbacks]
    opposed = 1 in signs and -1 in signs
    chosen = sorted(map(signs.index, (1, -1))) if opposed else range(len(models))
    names = [plant_name(models, index) for index in chosen]
    if len(names) > _MOST_NAMED:
        names[_MOST_NAMED - 1 :] = [f"{len(names) - _MOST_NAMED + 1} more"]
    which = f"{' and '.join(names)} together"  # the names have commas of their own
    if not opposed:
        return which, ""
    return which, (
        "they need integral gains of opposite signs, as when the steady-state gain changes sign, "
        "so no controller with integral action can"
    )


def _required_sign(feedback: Feedback | None) -> int:
    """Return the sign that a single loop's integral gain must have, or 0 if there is no such rule.

    With an integrator in the controller, the constant term of the characteristic polynomial is the
    product of the two numerators' constant terms, and it must be positive.
    """
    if feedback is None or feedback.path.d.shape != (1, 1) or feedback.path.d.any():
        return 0
    (a, b, c, d), own = feedback.path, feedback.controller.a
    if not integrators(np.linalg.eigvals(own), feedback.dt, np.abs(own).max(initial=0.0)).any():
        return 0
    pencil = np.block([[feedback.origin * np.eye(len(a)) - a, b], [-c, d]])
    return int(np.linalg.slogdet(pencil)[0])
