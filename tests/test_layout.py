"""The source's shape, where import-linter cannot see it."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


def imported(path):
    """Yield each (module, name), those in functions and under TYPE_CHECKING too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            base = path.relative_to(ROOT).parts[: -node.level] if node.level else ()
            module = ".".join([*base, *filter(None, [node.module])])
            yield from ((module, alias.name) for alias in node.names)


def sources(suffix):
    return [path for top in ("spatial", "torchassess") for path in (ROOT / top).rglob(suffix)]


def test_no_modules_import_each_other_in_a_circle():
    homes = {
        (module_name(stub), name): module
        for stub in sources("__init__.pyi")
        for module, name in imported(stub)
    }
    modules = {module_name(path): path for path in sources("*.py")}
    needs = {
        module: {
            f"{source}.{name}"
            if f"{source}.{name}" in modules
            else homes.get((source, name), source)
            for source, name in imported(path)
        }
        for module, path in modules.items()
    }
    assert set(TopologicalSorter(needs).static_order()) >= set(modules)


def test_no_package_offers_a_private_name():
    offered = [name for stub in sources("__init__.pyi") for _, name in imported(stub)]
    assert len(offered) > 100 and [name for name in offered if name.startswith("_")] == []


def test_one_name_means_one_class_but_for_released_names():
    nodes = [n for path in sources("*.py") for n in ast.parse(path.read_text("utf-8")).body]
    counts = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    shared = {name for name, count in counts.items() if count > 1 and not name.startswith("_")}
    assert shared == {"Index", "Parameter", "Part"}
