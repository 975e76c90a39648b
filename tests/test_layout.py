"""Imports point down the layers only, and importing changes no setting."""

import ast
import subprocess
import sys
from pathlib import Path

import smcjax

LAYERS = [
    {"core"},
    {"runtime"},
    {"data"},
    {"laws"},
    {"gaussian"},
    {"particle"},
    {"grid"},
    {"twisting", "diffusion"},
    {"importance"},
    {"panels"},
    {"verbs"},
    {"online"},
    {"inference"},
    {"experiments"},
    {"models", "plot", "extend"},
    {"__init__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}
ROOT = Path(smcjax.__file__).parent


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = []
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Import):
            names = [f"{alias.name}.__init__" for alias in node.names]
        yield from (name.split(".")[1] for name in names if name.startswith("smcjax."))


def test_imports_point_down():
    upward = [
        (str(path.relative_to(ROOT)), target)
        for path in ROOT.rglob("*.py")
        for own in [path.relative_to(ROOT).parts[0].removesuffix(".py")]
        for target in imported_packages(path)
        if target != own and HEIGHT[target] >= HEIGHT[own]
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
