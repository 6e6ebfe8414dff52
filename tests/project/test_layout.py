"""Imports run one way, between packages and between files."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import dtsright

PACKAGE = Path(dtsright.__file__).parent
LAYERS = [
    "__main__",
    "cli",
    "plots",
    "kubernetes",
    "estimators",
    "models",
    "inputs",
    "fitting",
    "method",
    "design",
    "passes",
    "execute",
    "kernels",
    "matrix",
    "families",
    "stats",
]
MATHEMATICS = ("stats", "families", "kernels", "design", "method", "fitting")
BACKENDS = {"dask", "distributed", "zarr", "xarray"}
FRONT_DOOR = "method.literal"  # it takes users' arrays, and their pickles name its path


def imported(path):
    names = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "LazyModule":
            names.add(node.args[0].value)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level
            folder = PACKAGE.parent.joinpath(*node.module.split("."))
            is_file = {alias.name: (folder / f"{alias.name}.py").exists() for alias in node.names}
            names |= {f"{node.module}.{name}" if is_file[name] else node.module for name in is_file}
    return names


def depth(module):
    package = module.partition(".")[0]
    return LAYERS.index(package) if package in LAYERS else len(LAYERS)


FILES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): imported(path)
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}
OURS = {
    module: {name.removeprefix("dtsright.") for name in names if name.startswith("dtsright.")} & FILES.keys() - {module}
    for module, names in FILES.items()
}


def test_no_import_runs_upwards():
    upwards = {(module, name) for module, names in OURS.items() for name in names if depth(name) < depth(module)}
    assert {pair for pair in upwards if pair[0] != FRONT_DOOR or not pair[1].startswith("inputs.")} == set()


def test_no_files_import_each_other():
    assert set(TopologicalSorter(OURS).static_order()) == FILES.keys()


def test_the_mathematics_knows_nothing_of_dask_or_zarr():
    for module in filter(lambda module: module.startswith(MATHEMATICS), FILES):
        assert not {name.partition(".")[0] for name in FILES[module]} & BACKENDS


def backends_loaded_by(modules):
    code = "".join(f"import dtsright.{module}\n" for module in modules) + "import sys; print(*sys.modules)"
    return BACKENDS.intersection(subprocess.check_output([sys.executable, "-c", code], text=True).split())


def test_nor_does_it_load_them_through_other_files():
    assert backends_loaded_by(module for module in FILES if module.startswith((*MATHEMATICS, "passes"))) == set()
    assert "dask" in backends_loaded_by(["inputs.dataset"])  # which does not name it


def test_only_estimators_name_a_family():
    """Each says which is its own. Other code must not ask."""
    families = {f"families.{name}" for name in ("linear", "logistic", "cox", "poisson")}
    naming = {module for module, names in OURS.items() if names & families}
    assert naming == {"families", "estimators.linear", "estimators.cv", "estimators.survival", "estimators.counts"}
