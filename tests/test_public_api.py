"""The public names are documented, importing is light, and imports run one way."""

import ast
import doctest
import importlib
import inspect
import re
import subprocess
import sys
from collections import defaultdict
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


def package_of(module):
    """The innermost package: `designopt.control.loops` for `designopt.control.loops.loop`."""
    is_package = any(name.startswith(module + ".") for name in SOURCES)
    return module if is_package else module.rpartition(".")[0]


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def private_names(source):
    """The private names that a module defines, and those of other objects that it uses."""
    defined, used = set(), set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute):
            own = ast.unparse(node.value) in ("self", "cls", "super()")
            (defined if own and isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            used |= {
                each.name for each in node.names if f"{node.module}.{each.name}" not in SOURCES
            }
        elif isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
    documented = {"_replace", "_asdict", "_fields", "_exit"}  # of the standard library
    return set(filter(is_private, defined)), set(filter(is_private, used)) - documented


def trespasses(sources):
    """Private names that are used in a package which does not define them."""
    names = {module: private_names(source) for module, source in sources.items()}
    defined = defaultdict(set)
    for module, (own, _) in names.items():
        defined[package_of(module)] |= own
    # The parts of `problems` share its hooks. Those of `control` share nothing.
    for package in "designopt.problems.derivatives", "designopt.problems.search":
        defined[package] |= defined["designopt.problems"]
    return [
        (module, name)
        for module, (_, used) in names.items()
        for name in used - defined[package_of(module)]
    ]


def test_no_package_uses_the_private_names_of_another():
    assert not trespasses(SOURCES)
    intruder = {"designopt.solving.intruder": "def peek(context):\n    return context._scratch"}
    assert trespasses(SOURCES | intruder) == [("designopt.solving.intruder", "_scratch")]


def test_the_verifier_imports_nothing_of_the_solver():
    reached, pending = set(), ["designopt.verification.verify"]
    while pending:
        fresh = imports(pending.pop()) - reached
        reached |= fresh
        pending += fresh
    assert "designopt.problems.base" in reached
    assert not [name for name in reached if re.match(r"designopt\.(algorithms|solving)", name)]


@pytest.mark.parametrize("package", ["problems", "algorithms"])
def test_a_package_exports_its_public_classes(package):
    own = {
        name
        for name, member in exported("designopt").items()
        if member.__module__.startswith(f"designopt.{package}.")
    }
    assert own == exported(f"designopt.{package}").keys()


def test_the_package_is_marked_as_typed():
    assert (PACKAGE / "py.typed").exists()


@pytest.mark.parametrize("name", ["check_goal", "check_structure"])
def test_the_control_checks_are_beside_the_others(name):
    modules = (importlib.import_module(f"designopt.{each}testing") for each in ("", "control."))
    first, second = (getattr(module, name) for module in modules)
    assert first is second
