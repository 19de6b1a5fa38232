"""Every script under examples/ runs to its end. The scripts check their own answers."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
SCRIPTS = sorted(path for path in EXAMPLES.rglob("*.py") if not path.name.startswith("_"))

# A spawned process imports __main__ again, so a script that starts any needs its own interpreter.
STARTS_PROCESSES = re.compile(r"\b(workers|distributed|multiprocessing|concurrent)\b")


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.relative_to(EXAMPLES).as_posix())
def test_example(script, tmp_path, monkeypatch, capfd):
    source = script.read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    if STARTS_PROCESSES.search(source):
        subprocess.run([sys.executable, str(script)], check=True, timeout=600)
    else:
        monkeypatch.setattr(sys, "argv", [str(script)])
        monkeypatch.syspath_prepend(script.parent)
        try:
            with plt.rc_context():
                runpy.run_path(str(script), run_name="__main__")
        except SystemExit as ending:
            assert not ending.code
        finally:
            plt.close("all")
    assert capfd.readouterr().out.strip(), "an example prints what it found"
    if "savefig" in source:
        assert any(tmp_path.iterdir()), "an example saves its plots in the current directory"


def test_examples_are_found():
    assert {EXAMPLES, EXAMPLES / "extending"} <= {path.parent for path in SCRIPTS}
