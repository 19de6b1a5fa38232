"""A PID's gains as an industrial controller takes them."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from designopt.control.structures.combinations import Decentralised, Series
from designopt.control.structures.controllers import PID
from designopt.control.structures.slots import Slots
from designopt.control.structures.structure import Structure


def standard_forms(structure: Structure, values: Mapping[str, Any]) -> Iterator[dict[str, float]]:
    """Yield the numbers in Kp (1 + 1 / (Ti s) + Td s / (Td s / N + 1)) for each scalar PID.

    They are named as its parameters are, so that ``kp_0`` goes with ``Ti_0``.
    """
    for names in _pids(structure, {name: name for name in values}):
        own = {name: values[full] for name, full in names.items()}
        if np.ndim(kp := own.get("kp", 0.0)) or not kp:
            continue
        form = {"Kp": kp}
        if own.get("ki"):
            form["Ti"] = kp / own["ki"]
        if own.get("kd"):
            form["Td"] = own["kd"] / kp
            if own["tf"]:
                form["N"] = form["Td"] / own["tf"]
        if len(form) > 1:
            prefix, _, suffix = names["kp"].rpartition("kp")
            yield {prefix + name + suffix: value for name, value in form.items()}


def _pids(structure: Structure, names: dict[str, Any]) -> Iterator[dict[str, str]]:
    """Yield for each PID what the whole controller calls its parameters."""
    if isinstance(structure, Decentralised | Series | Slots):
        for part, own in zip(structure.parts, structure._by_part(names), strict=True):
            yield from _pids(part, own)
    elif type(structure).build is PID.build:
        yield names
