"""A block diagram as the user describes it."""

import difflib
from collections.abc import Sequence
from typing import Any, TypeAlias

import attrs
import control

from designopt.control.loops.plant import Plant
from designopt.control.loops.unmodelled import check_weight


def _as_tuple(value: Any) -> Any:
    return (
        (value,) if isinstance(value, str) else tuple(value) if isinstance(value, list) else value
    )


def _signal_names(_: Any, field: Any, value: Any) -> None:
    if not isinstance(value, tuple) or not all(isinstance(each, str) for each in value):
        raise TypeError(
            f"{field.name} must be a signal's name or a list of them, got {value!r:.60}"
        )
    if not value or not all(value):
        raise ValueError(f"{field.name} must name at least one signal, got {value!r:.60}")


def _slot_name(_: Any, field: Any, value: Any) -> None:
    if not isinstance(value, str):
        raise TypeError(f"a slot's name must be a string, got {value!r:.60}")
    if not value or "." in value:
        raise ValueError(f"a slot's name must not be empty or hold a dot, got {value!r:.60}")


@attrs.frozen
class Slot:
    """A block of a `Diagram` that `tune` fills with a controller.

    The controller maps the inputs to the outputs with no change of sign.

    Parameters
    ----------
    name : str
        Its key in the controllers given to `tune` and in ``design.blocks``, and the prefix of its
        parameters, as in ``"outer.kp"``.
    inputs, outputs : str or list of str
        The signals that it reads and drives. "e" stands for "e[0]", "e[1]" and so on, if another
        block has those.

    Examples
    --------
    >>> from designopt.control import Slot
    >>> Slot("C", inputs=["r", "y"], outputs="u")
    Slot(name='C', inputs=('r', 'y'), outputs=('u',))
    """

    name: str = attrs.field(validator=_slot_name)
    inputs: Any = attrs.field(kw_only=True, converter=_as_tuple, validator=_signal_names)
    outputs: Any = attrs.field(kw_only=True, converter=_as_tuple, validator=_signal_names)


def _weight(_: Any, field: Any, value: Any) -> None:
    check_weight(value, "the weight of an Unmodelled block")


@attrs.frozen(eq=False)
class Unmodelled:
    """A block of a `Diagram` that is `weight` times any stable system of gain at most 1.

    It is zero in the nominal loop. With one or more of them, a design is stable only if it is so
    for all such systems, and a `PeakGain` is the worst case over them. Other goals are nominal.

    Parameters
    ----------
    weight : number, matrix, system or function of omega
        It multiplies the unknown system's outputs. It may be improper, and continuous in a
        discrete diagram.
    inputs, outputs : str or list of str
        The signals that it reads and drives, as for `Slot`. The unknown system couples them all;
        for independent errors, use a block for each.

    References
    ----------
    A. Packard and J. Doyle, "The complex structured singular value", Automatica 29 (1993).

    Examples
    --------
    >>> import control
    >>> from designopt.control import Diagram, PeakGain, Slot, Unmodelled, tune
    >>> diagram = Diagram([
    ...     control.tf(1, [1, 1], inputs="u", outputs="modelled"),
    ...     Unmodelled(0.25, inputs="u", outputs="rest"),
    ...     control.summing_junction(["r", "-modelled", "-rest"], "e"),
    ...     Slot("C", inputs="e", outputs="u"),
    ... ])
    >>> design = tune(diagram, {"C": control.tf(2, 1)}, PeakGain(inputs="r", outputs="e"))
    >>> round(design.value, 6), round(design.goals[0].attained, 6)    # 1 / (1 - 0.25 * 2)
    (2.0, 2.0)
    """

    weight: Any = attrs.field(validator=_weight)
    inputs: Any = attrs.field(kw_only=True, converter=_as_tuple, validator=_signal_names)
    outputs: Any = attrs.field(kw_only=True, converter=_as_tuple, validator=_signal_names)


Part: TypeAlias = Plant | Slot | Unmodelled


def _blocks(value: Any) -> tuple[Part, ...]:
    if not isinstance(value, list | tuple):
        raise TypeError(f"blocks must be a list of systems, Plants and Slots, got {value!r:.60}")
    for index, block in enumerate(value):
        if not isinstance(block, Part | control.LTI):
            raise TypeError(
                f"blocks[{index}] must be a linear python-control system, a Plant or a Slot, or "
                f"Unmodelled, got {block!r:.60}"
            )
        if isinstance(block, Plant) and block.nmeas is not None:
            raise ValueError(
                f"blocks[{index}] must not have nmeas and ncon; in a diagram, a Slot says which "
                "signals the controller reads and drives"
            )
    return tuple(each if isinstance(each, Part) else Plant(each) for each in value)


@attrs.frozen(eq=False)
class Diagram:
    """Fixed blocks and slots for controllers, joined by the names of their signals.

    An input is connected to the output of the same name, as in `control.interconnect`. A signal
    that no block drives is an external input. Goals can add an input at any signal, read any
    signal, and break a loop at any signal.

    Parameters
    ----------
    blocks : list of systems, Plant, Slot and Unmodelled
        Python-control systems, which may be data or a `control.summing_junction`; a `Plant` around
        one, for delays; and at least one `Slot`. They must share one time base.
    inputs : str or list of str, optional
        The external inputs. If they are given, any other signal that no block drives is an error.
        Otherwise `tune` refuses those that look like misspellings.
    name : str, optional
        What reports call the diagram, if there are several.

    Raises
    ------
    ValueError
        If two blocks drive one signal, two slots share a name, or `inputs` are not the signals that
        no block drives.

    Examples
    --------
    >>> import control
    >>> from designopt.control import PID, Diagram, IntegralGain, PeakGain, Slot, tune
    >>> diagram = Diagram([
    ...     control.tf(1, [1, 3, 3, 1], inputs="u", outputs="y"),
    ...     control.summing_junction(["r", "-y"], "e"),
    ...     Slot("C", inputs="e", outputs="u"),
    ... ])
    >>> robust = PeakGain("S", at="y", limit=1.4)
    >>> design = tune(diagram, {"C": PID("PI")}, IntegralGain(), constraints=robust)
    >>> round(design.parameters["C.ki"], 4), design.blocks["C"].output_labels
    (0.3253, ['u'])
    """

    blocks: tuple[Part, ...] = attrs.field(converter=_blocks)
    inputs: Any = attrs.field(
        default=None,
        kw_only=True,
        converter=_as_tuple,
        validator=attrs.validators.optional(_signal_names),
    )
    name: str | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        slots = [block.name for block in self.blocks if isinstance(block, Slot)]
        if not slots:
            raise ValueError(
                "blocks must hold at least one Slot; to analyse a given controller, put a Slot in "
                "its place and pass it to tune"
            )
        if repeated := [name for name in slots if slots.count(name) > 1]:
            raise ValueError(f"each Slot must have its own name, got {repeated[0]!r} twice")
        drivers: dict[str, str] = {}
        for index, (_, outputs) in enumerate(terminals(self)):
            for signal in outputs:
                if signal in drivers:
                    raise ValueError(
                        f"the signal {signal!r} is driven twice, by {drivers[signal]} and by "
                        f"{block_title(self, index)}; give each output its own name, and add "
                        "them with control.summing_junction"
                    )
                drivers[signal] = block_title(self, index)
        _require_whole_vectors(self)
        if self.inputs is not None:
            _require_declared_inputs(self, list(drivers))


def _require_declared_inputs(diagram: Diagram, driven: list[str]) -> None:
    external = [name for read, _ in terminals(diagram) for name in read if name not in driven]
    if wrong := [name for name in diagram.inputs if not entries(name, external)]:
        raise ValueError(
            f"inputs must be signals that a block reads and none drives, got {wrong[0]!r}"
        )
    declared = {each for name in diagram.inputs for each in entries(name, external)}
    if loose := [name for name in external if name not in declared]:
        close = difflib.get_close_matches(loose[0], driven, 1)
        raise ValueError(
            f"no block drives the signal {loose[0]!r}, and it is not among the inputs"
            + (f". Did you mean {close[0]!r}?" if close else "")
        )


def block_title(diagram: Diagram, index: int) -> str:
    """Return what messages call a block."""
    block = diagram.blocks[index]
    if isinstance(block, Slot):
        return f"the slot {block.name!r}"
    if isinstance(block, Unmodelled):
        return f"the Unmodelled block that gives {', '.join(map(repr, block.outputs))}"
    if block.name is not None:
        return f"the block {block.name!r}"
    return f"the block that gives {', '.join(map(repr, block.system.output_labels))}"


def entries(name: str, labels: Sequence[str]) -> list[str]:
    """Return the signals that a name stands for: itself, or the entries of a vector, in order."""
    if name in labels:
        return [name]
    found = {each for each in labels if _base(each) == name}
    return sorted(found, key=lambda each: int(each[len(name) + 1 : -1]))


def terminals(diagram: Diagram) -> list[tuple[list[str], list[str]]]:
    """Return the signals that each block reads and drives, with the slots' vectors spelt out."""
    given = [
        (block.inputs, block.outputs)
        if not isinstance(block, Plant)
        else (block.system.input_labels, block.system.output_labels)
        for block in diagram.blocks
    ]
    known = [
        name
        for block, (inputs, outputs) in zip(diagram.blocks, given, strict=True)
        for name in (*inputs, *outputs)
        if _base(name) or isinstance(block, Plant)
    ]

    def spelt_out(names: Sequence[str]) -> list[str]:
        return [each for name in names for each in entries(name, known) or [name]]

    return [
        (spelt_out(inputs), spelt_out(outputs))
        if not isinstance(block, Plant)
        else (list(inputs), list(outputs))
        for block, (inputs, outputs) in zip(diagram.blocks, given, strict=True)
    ]


def _base(label: str) -> str | None:
    """Return "u" for "u[3]", and None for a name without an index."""
    base, _, index = label.removesuffix("]").rpartition("[")
    return base if label.endswith("]") and index.isdecimal() else None


def _is_static(block: Part) -> bool:
    return isinstance(block, Plant) and getattr(block.system, "nstates", None) == 0


def _require_whole_vectors(diagram: Diagram) -> None:
    """Refuse a signal that is a vector of one size for its driver and of another for a reader."""
    ends = terminals(diagram)
    driven = [name for _, outputs in ends for name in outputs]
    for index, block in enumerate(diagram.blocks):
        if isinstance(block, Plant) and tuple(map(len, ends[index])) != (
            block.system.ninputs,
            block.system.noutputs,
        ):
            raise ValueError(f"{block_title(diagram, index)} must not repeat a signal's name")
        for name in (each for each in ends[index][0] if each not in driven):
            whole = _base(name) or name
            others = entries(whole, driven)
            # The last entries of a plant's input may be disturbances, but those of a sum's not.
            too_wide = _is_static(block) and set(others) <= set(ends[index][0])
            if others and (name == whole or others == [whole] or too_wide):
                raise ValueError(
                    f"{block_title(diagram, index)} reads {name!r}, but the signal {whole!r} is "
                    f"driven as {', '.join(others)}; the sizes must match, as with "
                    "control.summing_junction(..., dimension=)"
                )
