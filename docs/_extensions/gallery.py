"""Run each script under examples/, and make a page of its plots, its output and its code."""

import ast
import hashlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from contents import toctree
from generated import write_folder
from sphinx.errors import ExtensionError

ROOT = Path(__file__).parents[2]
EXAMPLES, CACHE = ROOT / "examples", ROOT / "build" / "gallery"
TITLES = {"": "Worst-case design", "control": "Control design", "extending": "Extending"}
ENVIRONMENT = {
    "PYTHONPATH": str(ROOT),
    "PYTHONUTF8": "1",
    "MPLBACKEND": "Agg",
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
}


def page_name(script):
    return "-".join(script.relative_to(EXAMPLES).with_suffix("").parts)


def digest(paths):
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def run(script, package):
    """Return the folder of what a script wrote. It runs again if it or the package has changed."""
    folder, key = CACHE / page_name(script), f"{digest([script])} {package}"
    stamp = folder / "stamp"
    if stamp.exists() and stamp.read_text().startswith(key):
        return folder
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    done = subprocess.run(
        [sys.executable, script], cwd=folder, env=os.environ | ENVIRONMENT, capture_output=True
    )
    if done.returncode:
        raise ExtensionError(f"{script} failed:\n{done.stderr.decode(errors='replace')}")
    (folder / "printed").write_bytes(done.stdout)
    stamp.write_text(key)
    return folder


def escaped(text):
    """Keep a docstring's <, * and _ from being read as Markdown, outside its code."""
    return re.sub(r"(`+[^`]*`+)|([<*_\[])", lambda found: found[1] or "\\" + found[2], text)


def example_files(script, folder):
    """Return the page and pictures of one example by name, and its card for the index."""
    name, source = page_name(script), script.read_text("utf-8")
    tree = ast.parse(source)
    about = escaped(ast.get_docstring(tree))
    code = "\n".join(source.splitlines()[tree.body[0].end_lineno :]).strip()
    printed = (folder / "printed").read_text("utf-8").strip()
    files = {f"{name}-{path.name}": path.read_bytes() for path in sorted(folder.glob("*.png"))}
    pictures = [f"![The plot that {script.name} saves]({each})" for each in files]
    parts = [
        f"# {script.name}",
        about,
        *pictures,
        f"## Output\n\n```text\n{printed}\n```",
        f"## Code\n\nRun it with `python {script.relative_to(ROOT).as_posix()}`.",
        f"```python\n{code}\n```\n",
    ]
    files[f"{name}.md"] = "\n\n".join(parts)
    card = [f"[{each}]({name}.md)" for each in [*pictures[:1], f"**{escaped(script.name)}**"]]
    return files, "\n\n".join(["```{container} card", *card, about.split("\n\n")[0], "```"])


def write_gallery(app):
    scripts = sorted(path for path in EXAMPLES.rglob("*.py") if not path.name.startswith("_"))
    scripts.sort(key=lambda path: path.parent)
    package = "" if app.config.gallery_reuse else digest(sorted(ROOT.glob("designopt/**/*.py")))
    files, cards = {}, {}
    for script in scripts:
        own, card = example_files(script, run(script, package))
        files |= own
        group = "/".join(script.parent.relative_to(EXAMPLES).parts)
        cards.setdefault(TITLES.get(group, group.capitalize()), []).append(card)
    index = [
        "# Gallery",
        "These are the scripts under `examples/`. Each was run to build its page, and checks its "
        "own answer.",
    ]
    for title, own in cards.items():
        index += [f"## {title}", "````{container} gallery", *own, "````"]
    files["index.md"] = "\n\n".join(index) + toctree(map(page_name, scripts))
    write_folder(Path(app.srcdir) / "gallery", files)


def link_to_gallery(app, name, source):
    """Turn the links to examples, which work in the repository, into links to their pages."""

    def link(found):
        script = EXAMPLES / found[1].strip("/")
        return f"](gallery/{page_name(script) if script.is_file() else 'index'}.md)"

    source[0] = re.sub(r"\]\(\.\./examples([^)]*)\)", link, source[0])


def setup(app):
    # For work on the text: keep what the examples gave with an earlier state of the package.
    app.add_config_value("gallery_reuse", False, "")
    app.connect("builder-inited", write_gallery)
    app.connect("source-read", link_to_gallery)
    return {"parallel_read_safe": True}
