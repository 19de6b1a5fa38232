"""Markdown tables and one plot."""

import textwrap
from collections.abc import Iterable, Sequence
from math import inf, isnan
from pathlib import Path
from statistics import geometric_mean

import attrs

from benchmarks.measure import Run

COLUMNS = ["time", "calls", "error", "memory", "in functions"]


@attrs.frozen
class Ratio:
    """A peer's time over designopt's. `bound` marks a peer that would have needed longer."""

    case: str
    peer: str
    value: float
    bound: bool = False

    def __str__(self) -> str:
        text = f"{'> ' * self.bound}{figure(self.value)}"
        return f"**{text} (slower)**" if self.value < 1 and not self.bound else text


@attrs.frozen
class Section:
    """One suite's part of the report."""

    title: str
    blocks: list[str]
    ratios: list[Ratio] = attrs.Factory(list)

    def __str__(self) -> str:
        return "\n\n".join([f"## {self.title}", *self.blocks]) + "\n"


def compare(case: str, peer: str, ours: Run, theirs: Run, accuracy: float) -> Ratio | str:
    """Return the ratio of the times, or why there is none: only solved problems are compared."""
    if not ours.error <= accuracy:
        return "**designopt missed**"
    if not (theirs.stopped or theirs.error <= accuracy):
        return f"{peer} missed"
    return Ratio(case, peer, theirs.seconds / ours.seconds, theirs.stopped)


def overall(label: str, outcomes: Sequence[Ratio | str]) -> str:
    """Sum up what `compare` returned for several cases."""
    ratios = solved(outcomes)
    if not ratios:
        return f"- {label}: no case was solved by both."
    bound = "at least " * any(each.bound for each in ratios)
    mean, least = geometric_mean(r.value for r in ratios), min(ratios, key=lambda r: r.value)
    text = (
        f"- {label}: {bound}{figure(mean)} times the speed (geometric mean of {len(ratios)}), "
        f"least {figure(least.value)} ({least.case}); slower on {sum(r.value < 1 for r in ratios)}"
    )
    misses = [each.strip("*") for each in outcomes if isinstance(each, str)]
    return text + "".join(f"; {miss} {misses.count(miss)}" for miss in dict.fromkeys(misses)) + "."


def figure(value: float) -> str:
    """Two or three significant digits, without an exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2g}"


def duration(seconds: float) -> str:
    """A time with its unit."""
    return f"{figure(seconds)} s" if seconds >= 1 else f"{figure(1e3 * seconds)} ms"


def cells(run: Run) -> list[str]:
    """The entries under `COLUMNS`."""
    if run.answer is None:
        return [run.failure or f"> {duration(run.seconds)}", "", "", "", ""]
    meter = run.meter
    return [
        duration(run.seconds),
        f"{meter.values:,} + {meter.jacobians:,}" if meter.values else "",
        "" if run.error == inf else f"{run.error:.0e}" if not run.error <= 0 else "0",
        "" if isnan(run.memory) else f"{max(run.memory, 0) / 1e6:,.0f} MB",
        f"{meter.seconds / run.seconds:.0%}" if meter.values else "",
    ]


def paragraph(text: str) -> str:
    """Fill prose to the width of the docs."""
    return textwrap.fill(" ".join(text.split()), 100, break_on_hyphens=False)


def table(header: Sequence[str], rows: Iterable[Sequence[object]], left: int = 2) -> str:
    """A Markdown table that also lines up as text. The first `left` columns hold names."""
    lines = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * (w - 1) + ("-" if i < left else ":") for i, w in enumerate(widths)])

    def padded(line: list[str]) -> Iterable[str]:
        for i, (cell, width) in enumerate(zip(line, widths, strict=True)):
            yield cell.ljust(width) if i < left else cell.rjust(width)

    return "\n".join(f"| {' | '.join(padded(line))} |" for line in lines)


def plot(sections: Sequence[Section], path: Path) -> None:
    """Draw a row for each suite and peer, with a mark for each problem and the losses shaded."""
    from matplotlib.figure import Figure

    rows: dict[str, list[Ratio]] = {}
    for section in sections:
        for ratio in section.ratios:
            rows.setdefault(f"{section.title}: {ratio.peer}", []).append(ratio)
    values = [1, *(ratio.value for row in rows.values() for ratio in row)]
    low, high = min(values) / 2, 2 * max(values)
    picture = Figure((8, 1.1 + 0.36 * len(rows)), layout="constrained")
    axes = picture.subplots()
    axes.axvspan(low, 1, color="0.92", linewidth=0)
    axes.axvline(1, color="0.3", linewidth=0.8)
    for bound, style, label in (False, "oC0", "one problem"), (True, ">C1", "a lower bound"):
        marks = [
            (r.value, k) for k, row in enumerate(rows.values()) for r in row if r.bound == bound
        ]
        if marks:
            axes.plot(*zip(*marks, strict=True), style, markersize=6, alpha=0.6, label=label)
    axes.set(xscale="log", xlim=(low, high), ylim=(len(rows) - 0.5, -0.5))
    axes.set_yticks(range(len(rows)), list(rows), fontsize=9)
    axes.set_xlabel("peer's time / designopt's time (shaded: designopt is slower)")
    axes.grid(color="0.85", linewidth=0.5)
    axes.xaxis.set_major_formatter("{x:,g}")
    picture.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=9)
    picture.savefig(path, dpi=130)


def solved(outcomes: Iterable[Ratio | str]) -> list[Ratio]:
    """The ratios among what `compare` returned."""
    return [each for each in outcomes if isinstance(each, Ratio)]
