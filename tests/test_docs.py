"""The manual's code runs, prints what the manual shows, and its links lead somewhere.

The python blocks of one page run in order, in one namespace. A text block straight after one is
its output, in which ``...`` stands for anything and spacing is ignored.
"""

import contextlib
import doctest
import io
import re
import sys
import textwrap
import types
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(
    r"^ *```python\n(?P<code>.*?)^ *```$(?:\s*^ *```text\n(?P<output>.*?)^ *```$)?", re.M | re.S
)


def run_page(page):
    text = page.read_text(encoding="utf-8")
    # A real module, so that classes defined on the page can be pickled and made with attrs.
    module = types.ModuleType("__main__")
    with pytest.MonkeyPatch.context() as patch, plt.rc_context():
        patch.setitem(sys.modules, "__main__", module)
        for block in BLOCK.finditer(text):
            line = text.count("\n", 0, block.start("code"))
            code = compile("\n" * line + textwrap.dedent(block["code"]), str(page), "exec")
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(code, vars(module))
            flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
            assert block["output"] is None or doctest.OutputChecker().check_output(
                block["output"], printed.getvalue(), flags
            ), f"the block at {page.name}:{line} printed\n{printed.getvalue()}"


@pytest.fixture(autouse=True)
def _scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs(page):
    run_page(page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!\w+:)([^)#\s]+)", prose)
    assert not [target for target in targets if not (page.parent / target).exists()]


@pytest.mark.parametrize(
    ("ending", "error"),
    [
        ("```python\n1 / (a - 2)\n```\n", ZeroDivisionError),
        ("```python\nprint(a)\n```\n\n```text\n3\n```\n", AssertionError),
    ],
)
def test_a_wrong_page_fails(tmp_path, ending, error):
    page = tmp_path / "page.md"
    page.write_text("```python\na = 2\n```\nProse.\n" + ending)
    with pytest.raises(error):
        run_page(page)
