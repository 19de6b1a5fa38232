"""The public names are documented, importing is light, and imports run one way."""

import ast
import doctest
import importlib
import inspect
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import designopt

PACKAGE = Path(designopt.__file__).parent


def module_name(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts[:-1] if parts[-1] == "__init__" else parts)


SOURCES = {module_name(path): path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}
PUBLIC_MODULES = sorted(name for name, text in SOURCES.items() if re.search("^__all__", text, re.M))

# A module may import from its own layer and from those before it. "_" is the private modules.
LAYERS = [
    {"_", "report", "status", "parallel"},
    {"problems"},
    {"verification", "enclosures"},
    {"algorithms"},
    {"result"},
    {"progress"},
    {"solving"},
    {"scipy_method", "theory"},
    {""},
    {"plots", "testing"},
    {"control"},
]


def exported(module):
    """The functions and classes that a public module exports."""
    imported = importlib.import_module(module)
    members = {name: getattr(imported, name) for name in imported.__all__}
    return {name: each for name, each in members.items() if not inspect.ismodule(each)}


def section(docstring, title):
    found = re.search(
        rf"^{title}\n-{{{len(title)}}}\n(.*?)(?=^\w[\w ]*\n---|\Z)", docstring, re.M | re.S
    )
    return found[1] if found else ""


def imports(module):
    """The package's modules that `module` imports at run time, in functions too."""
    found, pending = set(), [ast.parse(SOURCES[module])]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.If) and "TYPE_CHECKING" in ast.unparse(node.test):
            continue
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in SOURCES else node.module for name in names}
        pending += ast.iter_child_nodes(node)
    return found & SOURCES.keys()


def layer(module):
    top = [*module.split("."), ""][1]
    top = "_" if top.startswith("_") else top
    places = [index for index, names in enumerate(LAYERS) if top in names]
    assert places, f"{module} has no place in LAYERS"
    return places[0]


def test_the_public_modules_are_found():
    expected = {"", ".control", ".plots", ".testing", ".theory"}
    assert {f"designopt{each}" for each in expected} <= set(PUBLIC_MODULES)


@pytest.mark.parametrize("module", PUBLIC_MODULES)
def test_every_name_has_an_example(module):
    def examples(member):
        text = section(inspect.cleandoc(member.__doc__ or ""), "Examples")
        return doctest.DocTestParser().get_examples(text)

    assert not [name for name, member in exported(module).items() if not examples(member)]


@pytest.mark.parametrize("module", PUBLIC_MODULES)
def test_every_parameter_of_a_function_is_described(module):
    missing = []
    for name, member in exported(module).items():
        if inspect.isfunction(member):
            text = section(inspect.getdoc(member) or "", "Parameters")
            described = re.findall(r"\w+", " ".join(re.findall(r"^\S[^:\n]*", text, re.M)))
            parameters = inspect.signature(member).parameters
            missing += [f"{name}({each})" for each in parameters if each not in described]
    assert not missing


@pytest.mark.parametrize("module", PUBLIC_MODULES)
def test_every_method_has_a_docstring(module):
    assert not [
        f"{name}.{attribute}"
        for name, member in exported(module).items()
        if inspect.isclass(member)
        for attribute, value in vars(member).items()
        if not attribute.startswith("_")
        and (inspect.isfunction(value) or isinstance(value, property | classmethod))
        and not inspect.getdoc(getattr(member, attribute))
    ]


def test_importing_is_light():
    code = "import sys, designopt, designopt.testing; print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = set(run.stdout.split())
    assert "designopt" in loaded
    assert not loaded & {"control", "matplotlib", "distributed", "pandas", "pytest", "slycot"}


def test_imports_run_one_way():
    graph = {module: imports(module) for module in SOURCES}
    assert "designopt.problems.base" in graph["designopt.solving.minimize"]
    assert not [(a, b) for a, targets in graph.items() for b in targets if layer(b) > layer(a)]
    TopologicalSorter(graph).prepare()  # raises on a cycle


def test_the_package_is_marked_as_typed():
    assert (PACKAGE / "py.typed").exists()
