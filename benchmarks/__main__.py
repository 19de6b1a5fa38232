"""Time designopt beside its peers, and write a Markdown report with one plot."""

import os

# Set before NumPy loads; the peers' own libraries read them too.
os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import platform
import re
import shlex
import subprocess
import sys
import time
from importlib import metadata
from pathlib import Path

import numpy as np

from benchmarks import (
    certify,
    costly,
    finite,
    large_control,
    mu,
    parallel,
    report,
    robust,
    robust_proofs,
    scaling,
    semi_infinite,
    sparse,
)
from benchmarks.measure import Settings

SUITES = {
    "large": finite.large,
    "small": finite.small,
    "sparse": sparse.many_variables,
    "semi-infinite": semi_infinite.gridded,
    "remez": semi_infinite.remez,
    "costly": costly.evaluations,
    "tolerances": costly.tolerances,
    "certify": certify.proofs,
    "large-control": large_control.large_designs,
    "mu": mu.synthesis,
    "robust": robust.scenarios,
    "scaling": scaling.scaling,
    "robust-proofs": robust_proofs.reach,
    "workers": parallel.workers,
}


def main() -> None:
    """Run the suites that the command line names."""
    arguments = _arguments()
    settings = Settings(
        quick=arguments.quick,
        limit=arguments.limit or (3.0 if arguments.quick else 20.0),
        accuracy=arguments.accuracy,
        budget=0.05 if arguments.quick else 0.5,
    )
    arguments.output.mkdir(parents=True, exist_ok=True)
    page, picture = (arguments.output / f"performance.{suffix}" for suffix in ("md", "png"))
    sections = [_method(settings)]
    print(sections[0], flush=True)
    for name in arguments.suites:
        start = time.perf_counter()
        with np.errstate(all="ignore"):
            section = _control(arguments.compleib) if name == "control" else SUITES[name](settings)
        sections.append(section)
        print(section, flush=True)
        print(f"[{name}: {time.perf_counter() - start:.0f} s]\n", file=sys.stderr)
        page.write_text("\n".join(map(str, sections)))  # an interrupt keeps what is done
    if compared := [section for section in sections if section.ratios]:
        report.plot(compared, picture)
        sections[0].blocks.append(f"![Each peer's time over designopt's]({picture.name})")
        page.write_text("\n".join(map(str, sections)))
    print(f"Written to {page}", file=sys.stderr)


def _arguments() -> argparse.Namespace:
    names = [*SUITES, "control"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(names)}; default all")
    add("--quick", action="store_true", help="a few small cases, to see that everything runs")
    add("--limit", type=float, help="seconds after which a solver is stopped (default 20)")
    add("--accuracy", type=float, default=1e-6, help="relative error to reach (default 1e-6)")
    add("--compleib", type=Path, metavar="FOLDER", help="COMPleib's plants, for the control suite")
    add("--output", type=Path, default=Path("build/benchmarks"), metavar="FOLDER",
        help="for performance.md and performance.png (default build/benchmarks)")  # fmt: skip
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.suites if name not in names]:
        parser.error(f"SUITE must be among {', '.join(names)}, got {unknown[0]!r}")
    for option in ("limit", "accuracy"):
        if (value := getattr(arguments, option)) is not None and not 0 < value < np.inf:
            parser.error(f"--{option} must be a positive number, got {value}")
    arguments.suites = arguments.suites or (names if arguments.compleib else list(SUITES))
    if "control" in arguments.suites and not (arguments.compleib and arguments.compleib.is_dir()):
        parser.error(f"--compleib must be a folder of plants, got {arguments.compleib}")
    return arguments


def _control(folder: Path) -> report.Section:
    command = [sys.executable, "-m", "benchmarks.control", str(folder)]
    run = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    failure = [f"**Failed with exit status {run.returncode}.**"] if run.returncode else []
    return report.Section("Control", [run.stdout.strip(), *failure])


def _method(settings: Settings) -> report.Section:
    installed = {each.name.lower(): each.version for each in metadata.distributions()}
    packages = ("designopt", "numpy", "scipy", "casadi", "cvxpy", "clarabel")
    versions = ", ".join(f"{name} {installed[name]}" for name in packages if name in installed)
    command = shlex.join(["python", "-m", "benchmarks", *sys.argv[1:]])
    setting = f"""`{command}` on {_processor()},
        {os.cpu_count()} cores, load {os.getloadavg()[0]:.1f} at the start; {platform.system()},
        Python {platform.python_version()}, {versions}."""
    method = f"""designopt has its default settings. Every solver has one BLAS thread and a process
        of its own, and is stopped after {settings.limit:g} s. A time is the least of up to 7 runs,
        without imports. A ratio is the peer's time over designopt's, given where both reach a
        relative error of {settings.accuracy:g}; errors are recomputed from the returned point.
        Calls are of the values plus the Jacobian. Memory is the peak rise of the resident set. "In
        functions" is the share of the time spent in the user's functions, which no solver can save
        except by calling them less."""
    return report.Section("Method", [report.paragraph(setting), report.paragraph(method)])


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    found = info.exists() and re.search(r"model name\s*: (.*)", info.read_text())
    return found[1] if found else platform.processor() or platform.machine()


if __name__ == "__main__":
    main()
