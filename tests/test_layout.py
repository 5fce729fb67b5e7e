import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def imported_packages(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module:
                yield node.module.split(".")[0]


@pytest.mark.parametrize(
    ("folder", "own"), [("models", "tocsin_models"), ("connectors", "tocsin_connectors")]
)
def test_lower_packages_import_no_other_part_of_tocsin(folder, own):
    assert {name for name in imported_packages(folder) if name.startswith("tocsin")} == {own}


# From the bottom up. A module may import its own layer and those below it.
LAYERS = [
    ["errors", "units", "terminal"],
    ["calendars", "incident", "refit_options"],
    ["settings"],
    ["engine"],
    ["ordering", "river"],
    ["config", "replay", "model_files"],
    ["refits", "delivery", "monitor", "demo"],
    ["web"],
    ["service"],
    ["shards"],
    ["service.service", "service.checking"],
    ["cli"],
]


def imports_within_tocsin():
    """Pairs of modules, wherever in the file the import stands."""
    folder = ROOT / "monitor"
    paths = {
        ".".join(at.relative_to(folder).with_suffix("").parts): at for at in folder.rglob("*.py")
    }
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "tocsin":
                for name in (f"{node.module}.{alias.name}" for alias in node.names):
                    known = (at for at in (name, node.module) if at in paths)
                    yield module, next(known, f"{node.module}.__init__")


def layer_of(module):
    """Its height and its name there. The package's own top may import anything."""
    parts = module.split(".")[1:]
    names = {name: height for height, layer in enumerate(LAYERS) for name in layer}
    name = ".".join(parts[:2]) if ".".join(parts[:2]) in names else parts[0]
    return (len(LAYERS), name) if name.startswith("__") else (names[name], name)


def test_the_layers_inside_tocsin_import_only_downward():
    upward = [
        (module, imported)
        for module, imported in imports_within_tocsin()
        if layer_of(imported)[0] > layer_of(module)[0]
    ]
    assert upward == []


def test_no_modules_inside_tocsin_import_each_other():
    graph = TopologicalSorter()
    for module, imported in imports_within_tocsin():
        graph.add(module, imported)
    assert len(list(graph.static_order())) > len(LAYERS)
