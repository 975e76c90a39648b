"""The public names and signatures are a promise. docs/api.md lists them, and this test pins it.

After adding to the API, rewrite the page with `python -m tests.test_public_api`.
"""

import dataclasses
import inspect
from pathlib import Path

import pytest

import smcjax as sj
from smcjax import extend

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
INTRODUCTION = """# API

Every public name, with its arguments and the first line of its docstring; `help(name)` has the
rest. Results are listed with their attributes. Every method also has `unbiased`, and its arguments
as attributes. `python -m tests.test_public_api` writes this page.
"""


def signature(thing):
    if dataclasses.is_dataclass(thing):
        parameters = list(inspect.signature(thing.__init__).parameters.values())[1:]
    else:
        parameters = inspect.signature(thing).parameters.values()

    def plain(parameter):
        simple = isinstance(parameter.default, bool | int | float | str | tuple | None)
        default = parameter.default if simple or parameter.default is parameter.empty else ...
        return parameter.replace(annotation=parameter.empty, default=default)

    public = [plain(p) for p in parameters if not p.name.startswith("_")]
    return str(inspect.Signature(public)).replace("Ellipsis", "...")


def attributes(cls):
    names = set(dir(cls)) - set(dir(tuple) if issubclass(cls, tuple) else ()) - INTERNAL
    if dataclasses.is_dataclass(cls):
        names |= {field.name for field in dataclasses.fields(cls)} - INTERNAL
    return ": " + ", ".join(sorted(name for name in names if not name.startswith("_")))


# What results need for their own upkeep.
INTERNAL = {
    *("carry", "clock", "key", "last_label", "total", "labels", "with_index", "psi", "sites"),
    *("skew", "first", "merge", "of_increments", "settle", "success", "when"),
    *("renumbered", "noting", "doubting", "after_audit", "in_doubt"),
}
RESULTS = {
    *("Adaptation", "Comparison", "FilterResult", "FitResult", "Forecast", "OnlineState"),
    *("PosteriorResult", "Profile", "Replicates", "Simulation", "SmoothResult", "Status", "Step"),
    *("Twist", "VarianceEstimate", "IteratedResult", "Predictions"),
}
# What users call or override on the classes.
MEMBERS = {
    "Model": ("initial", "transition", "observation", "default_method"),
    "Compartments": ("start", "flows"),
    "Diffusion": ("potential", "phi_bounds", "phi", "drift"),
    "ScalarDiffusion": ("drift", "lamperti", "inverse_lamperti", "volatility"),
    "CoxProcess": ("intensity", "intensity_bounds"),
    "BatchTwisted": ("lookahead",),
    "FeynmanKac": ("start", "move", "look_ahead"),
    "ParticleMethod": ("plan",),
    "StateProposal": ("propose", "log_observation"),
}


def section_of(name, thing):
    if not inspect.isclass(thing):
        return "Functions"
    if name in RESULTS:
        return "Results"
    return "Methods" if issubclass(thing, sj.Method) else "Models, data and samplers"


def entry(name, thing):
    summary = (inspect.getdoc(thing) or "").partition("\n")[0]
    if name in RESULTS:
        return f"- `{name}{attributes(thing)}`  \n  {summary}"
    arguments = "" if inspect.isclass(thing) and issubclass(thing, Warning) else signature(thing)
    lines = [f"- `{name}{arguments}`  ", f"  {summary}{returned(thing)}"]
    for member in MEMBERS.get(name, ()):
        lines.append(f"  - `{member}{signature(getattr(thing, member))}`")
    return "\n".join(lines)


def returned(thing):
    """The attributes of a function's result, where its class has no public name."""
    cls = inspect.signature(thing).return_annotation if inspect.isfunction(thing) else None
    ours = inspect.isclass(cls) and cls.__module__.startswith("smcjax.")
    if not ours or cls.__name__ in RESULTS:
        return ""
    return f" Gives `{attributes(cls).removeprefix(': ')}`."


def page():
    sections = {"Functions": [], "Methods": [], "Models, data and samplers": [], "Results": []}
    for name in sj.__all__:
        if not inspect.ismodule(thing := getattr(sj, name)):
            sections[section_of(name, thing)].append(entry(name, thing))
    for module in (sj.models, sj.plot, sj.random, sj.structural, extend):
        sections[f"`{module.__name__}`"] = [entry(n, getattr(module, n)) for n in module.__all__]
    parts = [f"\n## {title}\n\n" + "\n".join(lines) + "\n" for title, lines in sections.items()]
    codes = ", ".join(f"`{code.name}` {code.value}" for code in sj.Status.Code)
    return INTRODUCTION + "".join(parts) + f"\n## `Status.Code`\n\n{codes}\n"


@pytest.mark.quick
def test_names_and_signatures_are_those_documented():
    assert page() == PAGE.read_text(encoding="utf-8")


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
