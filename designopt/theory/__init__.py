"""The convergence theory of Wiest and Polak, applied to your own problems and runs."""

from designopt.theory.bounds import RateBound, rate_bound
from designopt.theory.diagnosis import Diagnosis, diagnose
from designopt.theory.observed import ObservedRate, observed_rate
from designopt.theory.pointwise import Optimality, optimality

__all__ = [
    "Diagnosis",
    "ObservedRate",
    "Optimality",
    "RateBound",
    "diagnose",
    "observed_rate",
    "optimality",
    "rate_bound",
]
