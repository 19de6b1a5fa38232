"""The subpackages of designopt.control stand in one order, and keep to their own business."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import designopt.control

ROOT = Path(designopt.control.__file__).parent
PREFIX = "designopt.control."
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}

# A module may import from its own layer and from those before it.
LAYERS = [
    {"fields", "limits"},
    {"linsys"},
    {"structures"},
    {"records"},
    {"loops"},
    {"goals"},
    {"synthesis", "time_base"},
    {"design", "verdict"},
    {"reduction", "uncertainty"},
    {"tune"},
    {"drawing", "loci", "loop_drawing", "plots", "spread", "step_drawing", "testing"},
]


def imports(module):
    """The modules of control that `module` imports, even if only for type checking."""
    nodes = list(ast.walk(TREES[module]))
    names = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    names |= {each.name for node in nodes if isinstance(node, ast.Import) for each in node.names}
    assert "designopt.control" not in names, f"{module} imports the whole package"
    return {name.removeprefix(PREFIX) for name in names if name.startswith(PREFIX)}


def layer(module):
    places = [index for index, names in enumerate(LAYERS) if module.split(".")[0] in names]
    assert places, f"{module} has no place in LAYERS"
    return places[0]


def package(module):
    return module.rpartition(".")[0]


def test_imports_run_one_way():
    graph = {module: imports(module) for module in TREES}
    assert "loops.loop" in graph["goals.goal"]
    assert not [(a, b) for a, targets in graph.items() for b in targets if layer(b) > layer(a)]
    TopologicalSorter(graph).prepare()  # raises on a cycle


def test_only_loops_knows_the_kinds_of_plant():
    kinds = {"loops.rational", "loops.delayed", "loops.measured", "loops.frequency_domain"}
    assert kinds <= TREES.keys()
    assert not [
        module for module in TREES if package(module) != "loops" and imports(module) & kinds
    ]


def private_names(tree):
    """The underscore names that a module defines, and those that it uses."""
    defined, used = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            (defined if isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom) and node.module != "designopt":
            used |= {alias.name for alias in node.names}
    private = {name for name in used if name[0] == "_" and not name.endswith("__")}
    return defined, private - {"_replace"}  # public in a NamedTuple


def test_no_private_name_is_used_across_packages():
    names = {module: private_names(tree) for module, tree in TREES.items()}
    assert "_problem" in names["plots"][1]
    for module, (_, used) in names.items():
        own = [
            defined for other, (defined, _) in names.items() if package(other) == package(module)
        ]
        assert not used.difference(*own), module
