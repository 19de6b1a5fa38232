"""Verdicts on diagrams from python-control and plain solves. They share no code with designopt."""

import control
import numpy as np

from designopt.control import Plant, Slot

s = control.tf("s")


def named(system, inputs, outputs):
    return control.ss(system, inputs=inputs, outputs=outputs)


def total(inputs, output, **options):
    return control.summing_junction(inputs, output, **options)


def systems_of(blocks, design):
    """Each block as a system and its delays, with the design's controllers in the slots."""
    filled = [design.blocks[each.name] if isinstance(each, Slot) else each for each in blocks]
    return [
        (each.system, each.delay) if isinstance(each, Plant) else (each, 0.0) for each in filled
    ]


def transfer(blocks, design, omega, inputs, outputs, opened=()):
    """The response between lists of signals, by one solve for all the signals at each frequency."""
    parts = systems_of(blocks, design)
    names = sorted({name for each, _ in parts for name in each.input_labels + each.output_labels})
    gains = np.zeros((len(omega), len(names), len(names)), complex)
    for system, delay in parts:
        a, b, c, d = control.ssdata(system)
        z = (np.exp(1j * omega * system.dt) if system.dt else 1j * omega)[:, None, None]
        response = c @ np.linalg.solve(z * np.eye(len(a)) - a, b + 0 * z) + d
        rows, columns = (
            [names.index(name) for name in side]
            for side in (system.output_labels, system.input_labels)
        )
        gains[:, *np.ix_(rows, columns)] = response * np.exp(-1j * omega[:, None, None] * delay)
    gains[:, [names.index(name) for name in opened]] = 0
    closed = np.linalg.inv(np.eye(len(names)) - gains)
    return closed[:, *np.ix_(*([names.index(name) for name in each] for each in (outputs, inputs)))]


def peak(response):
    return np.linalg.norm(response, 2, axis=(1, 2)).max()


def interconnected(blocks, design, inputs, outputs, sections=6):
    """The closed diagram from control.interconnect. A delay, one a block, is a chain of Padé's."""
    systems = []
    for system, delay in systems_of(blocks, design):
        lagged = control.ss(system)
        for _ in range(sections * bool(delay)):
            lagged = lagged * control.ss(control.tf(*control.pade(float(delay) / sections, 3)))
        labels = {"inputs": system.input_labels, "outputs": system.output_labels}
        systems.append(control.ss(*control.ssdata(lagged), system.dt, **labels))
    return control.interconnect(systems, inputs=inputs, outputs=outputs, check_unused=False)


def data(system, inputs, outputs, delay=0.0, low=1e-3, high=1e2):
    omega = np.geomspace(low, high, 400)
    response = system(1j * omega) * np.exp(-1j * omega * delay)
    return control.frd(response, omega, inputs=inputs, outputs=outputs)


def single_loop(plant):
    return [plant, total(["r", "-y"], "e"), Slot("C", inputs="e", outputs="u")]


def cascade(inner, outer):
    return [
        inner,
        outer,
        total(["r", "-level"], "e1"),
        total(["wanted", "-flow"], "e2"),
        Slot("outer", inputs="e1", outputs="wanted"),
        Slot("inner", inputs="e2", outputs="u"),
    ]


def smith_predictor(model, delay, process=None):
    return [
        process or Plant(named(model, "u", "y"), delay=delay),
        named(model, "u", "now"),
        Plant(named(control.tf(1, 1), "now", "later"), delay=delay),
        total(["r", "-y", "-now", "later"], "e"),
        Slot("C", inputs="e", outputs="u"),
    ]
