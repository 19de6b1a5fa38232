"""Fixed-structure control design on python-control.

`tune` takes plants, a controller structure and goals. `tune_hinf` and `tune_pid` are short cuts.
"""

from designopt.control.combinations import Decentralised, Series
from designopt.control.controllers import PID, FixedOrder, Rational, StaticGain
from designopt.control.design import Design
from designopt.control.gain_goals import DiskMargin, PeakGain
from designopt.control.goal import Goal
from designopt.control.h2_goal import H2Norm
from designopt.control.integral_goal import IntegralGain
from designopt.control.loop import Loop
from designopt.control.norms import hinf_norm
from designopt.control.plants import Plant
from designopt.control.pole_goals import Damping, DecayRate
from designopt.control.step_goal import StepEnvelope
from designopt.control.structure import Parameter, Structure
from designopt.control.tuning import tune, tune_hinf, tune_pid
from designopt.control.youla import Youla

__all__ = [
    "PID",
    "Damping",
    "DecayRate",
    "Decentralised",
    "Design",
    "DiskMargin",
    "FixedOrder",
    "Goal",
    "H2Norm",
    "IntegralGain",
    "Loop",
    "Parameter",
    "PeakGain",
    "Plant",
    "Rational",
    "Series",
    "StaticGain",
    "StepEnvelope",
    "Structure",
    "Youla",
    "hinf_norm",
    "tune",
    "tune_hinf",
    "tune_pid",
]
