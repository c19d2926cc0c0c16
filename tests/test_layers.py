import ast
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import diffura

PACKAGE = Path(diffura.__file__).parent
LAYERS = [
    {"moved", "machine", "errors", "bits", "seeding", "tensors", "conventions"},
    {"kernels"},
    {"iteration"},
    {"channels", "codebooks", "codes", "inference", "parameters", "analysis", "io"},
    {"schemes"},
    {"evaluation", "learning"},
    {"configuration"},
    {"tasks"},
    {"cli", "flags", "__main__", "__init__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}


@cache
def sources():
    return {path: ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py")}


def imports():
    """Pairs of importer and imported, as their dotted parts below the package."""
    for path, tree in sources().items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for name in (prefix + alias.name for alias in node.names):
                    if name.startswith("diffura.") and name != "diffura.__version__":
                        yield path.relative_to(PACKAGE).with_suffix("").parts, name.split(".")[1:]


def test_imports_point_down():
    assert [pair for pair in imports() if HEIGHT[pair[0][0]] < HEIGHT[pair[1][0]]] == []


def test_no_files_import_each_other():
    """Not inside a function either, nor for type checking alone."""

    def module(parts):
        path = PACKAGE.joinpath(*parts)
        found = [
            each for each in (path.with_suffix(".py"), path / "__init__.py") if each in sources()
        ]
        return found[0] if found else module(parts[:-1])

    order = TopologicalSorter()
    for source, target in imports():
        order.add(module(source), module(target))
    assert list(order.static_order())  # a cycle raises


def test_only_a_scheme_imports_its_own_folder():
    schemes = {("schemes", path.parent.name) for path in PACKAGE.glob("schemes/*/__init__.py")}
    schemes.remove(("schemes", "blind"))  # shared by all
    into_schemes = [
        (source, target) for source, target in imports() if tuple(target[:2]) in schemes
    ]
    assert into_schemes
    assert [pair for pair in into_schemes if pair[0][:2] != tuple(pair[1][:2])] == []
