"""Write the API reference from each module's `__all__`, and link the names that pages mention."""

import importlib
import inspect
import re
from functools import cache
from pathlib import Path

from contents import toctree
from docutils import nodes
from generated import write_folder
from sphinx import addnodes

PUBLIC = ["", ".control", ".theory", ".plots", ".control.plots", ".testing", ".control.testing"]
# Users are handed these, and have no need to import them.
HANDED_OVER = [
    "designopt.control.design.Achievement",
    "designopt.control.design.DesignStatus",
    "designopt.control.structures.structure.Sizing",
    "designopt.control.uncertainty.margin.StabilityMargin",
]
# The other methods of a loop serve the package's own goals.
ONLY = {
    "Loop": "parameters, controller, blocks, poles, response, step, system, open_loop, "
    "assumptions, response_gradient, step_gradient, pole_gradient, parameter_gradient"
}
# A name goes on the page that has the longest prefix of the module in which it is defined.
PAGES = {
    "solving": ("Solving and verifying", [""]),
    "problems": ("Functions and index sets", ["problems"]),
    "algorithms": ("Algorithms and their parts", ["algorithms"]),
    "tuning": ("Tuning and analysis", ["control"]),
    "plants": ("Plants and loops", ["control.loops", "control.uncertainty.uncertain"]),
    "structures": ("Controller structures", ["control.structures"]),
    "goals": ("Goals", ["control.goals"]),
    "plots": ("Plots", ["plots", "control.plots"]),
    "theory": ("Theory", ["theory"]),
    "testing": ("Checks for your own parts", ["testing", "control.testing"]),
}
INTRODUCTION = """The examples assume `import numpy as np`. Numbered equations and theorems, and
"the paper", are those of [Wiest and Polak](../theory.md)."""
MENTION = re.compile(r"(?:(?:do|dc|designopt|theory)\.)?([\w.]+)(\(.*\))?", re.S)


@cache
def members():
    """Return the documented functions and classes by their full names."""
    names = [
        f"designopt{module}.{name}"
        for module in PUBLIC
        for name in importlib.import_module(f"designopt{module}").__all__
    ]
    found = {}
    for name in names + HANDED_OVER:
        module, _, own = name.rpartition(".")
        if not inspect.ismodule(member := getattr(importlib.import_module(module), own)):
            found[name] = member
    return found


def page_of(member):
    home = member.__module__.removeprefix("designopt.")
    fits = [(len(p), page) for page, (_, own) in PAGES.items() for p in own if home.startswith(p)]
    return max(fits)[1]


def summary(names):
    return ".. autosummary::\n   :signatures: none\n\n" + "".join(f"   ~{n}\n" for n in names)


def entry(name):
    if inspect.isclass(member := members()[name]):
        # An enum's docstring lists its members.
        shown = ONLY.get(member.__name__, "")
        methods = "" if hasattr(member, "__members__") else f"   :members: {shown}\n"
        return f".. autoclass:: {name}\n{methods}"
    return f".. autofunction:: {name}\n"


def imports(names):
    """Say from which module each name comes."""
    homes = {}
    for name in names:
        if name not in HANDED_OVER:
            module, _, own = name.rpartition(".")
            homes.setdefault(module, []).append(f"``{own}``")
    listed = {
        module: ", ".join(own) if len(homes) > 1 else "these" for module, own in homes.items()
    }
    return "".join(f"Import {own} from ``{module}``.\n" for module, own in listed.items())


def write_reference(app):
    files, index = {}, ["# API reference", INTRODUCTION]
    for page, (title, _) in PAGES.items():
        names = [name for name, member in members().items() if page_of(member) == page]
        names.sort(key=lambda name: (inspect.isclass(members()[name]), name.lower()))
        parts = [
            f"{title}\n{'=' * len(title)}\n",
            imports(names),
            summary(names),
            *map(entry, names),
        ]
        files[f"{page}.rst"] = "\n".join(parts)
        index += [f"## [{title}]({page}.rst)", f"```{{eval-rst}}\n{summary(names)}```"]
    files["index.md"] = "\n\n".join(index) + toctree(PAGES)
    write_folder(Path(app.srcdir) / "api", files)


def tidy_docstring(app, what, name, member, options, lines):
    """Keep |S| from being read as a substitution, and "eq." as the end of a summary."""
    parts = r"(^ *(?:>>>|\.\.\.) [\s\S]*?(?:\n\n|\Z)|::\n\n(?: .*\n)+|`+[^`]*`+)|\|"
    text = re.sub(parts, lambda found: found[1] or r"\|", "\n".join(lines), flags=re.M)
    lines[:] = re.sub(r"\beq\. ", "equation ", text).split("\n")


def tidy_signature(app, what, name, member, options, signature, returns):
    """Show no arguments for a class that takes none, or that only the package makes."""
    text = member.__doc__ or ""
    outcome = "Attributes\n" in text and "Parameters\n" not in text and "Subclass" not in text
    made_by_keywords = (signature or "").startswith("(*, ") or hasattr(member, "__members__")
    if what == "class" and (signature == "(*args, **given)" or (outcome and made_by_keywords)):
        return "", None
    return signature and (signature.replace("=NOTHING", "=..."), returns)


@cache
def targets():
    """Return the full name for each short one, such as "tune" or "plots.step"."""
    short = {}
    for name, member in members().items():
        module, own = name.split(".")[-2:]
        short[f"plots.{own}" if module == "plots" else own] = name
        if inspect.isclass(member):
            short |= {f"{own}.{each}": f"{name}.{each}" for each in vars(member)}
    return short


def link_names(app, doctree):
    for node in list(
        doctree.findall(lambda each: isinstance(each, nodes.literal | nodes.emphasis))
    ):
        found = MENTION.fullmatch(node.astext())
        taken = isinstance(node.parent, nodes.reference | nodes.title | addnodes.pending_xref)
        if found and found[1] in targets() and not taken:
            link = addnodes.pending_xref(
                "", refdomain="py", reftype="obj", reftarget=targets()[found[1]]
            )
            node.replace_self(link)
            link += node


def setup(app):
    app.connect("builder-inited", write_reference)
    app.connect("autodoc-process-docstring", tidy_docstring, priority=400)
    app.connect("autodoc-process-signature", tidy_signature)
    app.connect("doctree-read", link_names)
    return {"parallel_read_safe": True}
