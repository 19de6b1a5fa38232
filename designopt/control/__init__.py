"""Fixed-structure control design on python-control.

`tune` takes plants, a controller structure and goals. `tune_hinf` and `tune_pid` are short cuts.
"""

from designopt.control.design import Design
from designopt.control.goals.controller import StableController
from designopt.control.goals.error_integrals import IAE, ISE, ITAE
from designopt.control.goals.gain import DiskMargin, PeakGain
from designopt.control.goals.goal import Goal
from designopt.control.goals.h2 import H2Norm
from designopt.control.goals.integral import IntegralGain
from designopt.control.goals.loop_shape import LoopShape
from designopt.control.goals.margins import Crossover, DelayMargin, GainMargin, PhaseMargin
from designopt.control.goals.poles import Damping, DecayRate, PoleFrequency
from designopt.control.goals.step import StepEnvelope
from designopt.control.goals.step_times import Overshoot, RiseTime, SettlingTime
from designopt.control.linsys.norms import hinf_norm
from designopt.control.loops.diagram import Diagram, Slot, Unmodelled
from designopt.control.loops.loop import Loop
from designopt.control.loops.plant import Plant
from designopt.control.structures.combinations import Decentralised, Series
from designopt.control.structures.controllers import PID, FixedOrder, Rational, StaticGain
from designopt.control.structures.filters import LeadLag, LowPass, Notch
from designopt.control.structures.structure import Parameter, Structure
from designopt.control.structures.youla import Youla
from designopt.control.tune import tune, tune_hinf, tune_pid
from designopt.control.uncertainty.margin import robust_stability
from designopt.control.uncertainty.uncertain import Uncertain

__all__ = [
    "IAE",
    "ISE",
    "ITAE",
    "PID",
    "Crossover",
    "Damping",
    "DecayRate",
    "Decentralised",
    "DelayMargin",
    "Design",
    "Diagram",
    "DiskMargin",
    "FixedOrder",
    "GainMargin",
    "Goal",
    "H2Norm",
    "IntegralGain",
    "LeadLag",
    "Loop",
    "LoopShape",
    "LowPass",
    "Notch",
    "Overshoot",
    "Parameter",
    "PeakGain",
    "PhaseMargin",
    "Plant",
    "PoleFrequency",
    "Rational",
    "RiseTime",
    "Series",
    "SettlingTime",
    "Slot",
    "StableController",
    "StaticGain",
    "StepEnvelope",
    "Structure",
    "Uncertain",
    "Unmodelled",
    "Youla",
    "hinf_norm",
    "robust_stability",
    "tune",
    "tune_hinf",
    "tune_pid",
]
