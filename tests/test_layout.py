"""Imports point down the layers only, and importing changes no setting."""

import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import smcjax

LAYERS = [
    {"core"},
    {"runtime"},
    {"data"},
    # The adapter knows our own laws as it knows NumPyro's, and `Joint` is built on the adapter.
    {"laws", "distributions"},
    {"analysis"},
    {"validation"},
    {"gaussian"},
    {"particle"},
    {"grid", "ensemble"},
    {"twisting", "diffusion"},
    {"importance", "marginal"},
    {"panels"},
    {"verbs"},
    {"online"},
    {"inference"},
    {"experiments"},
    {"structural"},
    {"models", "constraints", "plot", "extend", "random", "eis", "moments"},
    {"__init__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}
ROOT = Path(smcjax.__file__).parent


def module_of(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_of(path): path for path in ROOT.rglob("*.py")}


def imported_modules(path):
    """Those of the library, wherever in the file they are imported."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            names = [name if name in MODULES else node.module for name in names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name for name in names if name in MODULES)


def imported_packages(path):
    return (f"{name}.__init__".split(".")[1] for name in imported_modules(path))


def test_no_imports_form_a_circle():
    graph = {name: set(imported_modules(path)) for name, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_imports_point_down():
    upward = [
        (str(path.relative_to(ROOT)), target)
        for path in ROOT.rglob("*.py")
        for own in [path.relative_to(ROOT).parts[0].removesuffix(".py")]
        for target in imported_packages(path)
        if target != own
        and HEIGHT[target] >= HEIGHT[own]
        and {own, target} != {"laws", "distributions"}
    ]
    assert upward == []


def test_importing_changes_no_setting_and_needs_no_extra():
    program = """
import sys, jax
before = dict(jax.config.values)
import smcjax
assert {name: jax.config.values[name] for name in before} == before
assert not {"matplotlib", "pandas", "arviz"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT.parent)


def test_only_laws_looks_into_numpyro_classes():
    looking = re.compile(r"base_dist|(type\(|isinstance\().*\bdist\.")
    readers = tuple(
        f"smcjax.{name}" for name in ("laws", "distributions", "analysis", "validation")
    )
    outside = [path for name, path in MODULES.items() if not name.startswith(readers)]
    assert [path.name for path in outside if looking.search(path.read_text(encoding="utf-8"))] == []


def test_matrix_products_ask_for_full_precision():
    """A GPU would otherwise multiply float32 matrices with ten bits."""
    in_numpy = {
        "analysis/conditional.py",
        "runtime/jaxpr/sparsity.py",
        "runtime/numerics/host.py",
        "structural/components.py",
        "experiments/intervals.py",
    }
    products = {f"jnp.{name}" for name in ("dot", "matmul", "einsum", "tensordot", "inner", "cov")}

    def is_careless(node):
        if isinstance(node, ast.Call) and ast.unparse(node.func) in products:
            return "precision" not in [keyword.arg for keyword in node.keywords]
        return isinstance(node, ast.BinOp) and isinstance(node.op, ast.MatMult)

    careless = {
        path.relative_to(ROOT).as_posix()
        for path in MODULES.values()
        if any(map(is_careless, ast.walk(ast.parse(path.read_text(encoding="utf-8")))))
    }
    assert careless == in_numpy
