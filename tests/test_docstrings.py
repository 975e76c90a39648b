"""`help()` on a public name teaches it: each argument, the result, and an example that runs."""

import dataclasses
import doctest
import inspect
import re

import jax
import matplotlib
import pytest

import smcjax as sj
from smcjax import extend
from tests.methods import METHODS
from tests.test_public_api import INTERNAL, RESULTS
from tests.tiers import tiered

PUBLIC = {
    f"{module.__name__}.{name}".removeprefix("smcjax."): getattr(module, name)
    for module in (sj, sj.models, sj.plot, sj.random, sj.structural, extend)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def described(thing, *titles):
    """The names with an entry under these titles. Several may share one, as in "a, b: ..."."""
    sections = re.findall(
        rf"^(?:{'|'.join(titles)}):\n((?:(?: .*)?\n)*)", inspect.getdoc(thing) + "\n", re.M
    )
    heads = re.findall(r"^    (\S[\w*, ]*):", "".join(sections), re.M)
    return {name.strip("* ") for head in heads for name in head.split(",")}


def arguments(name, thing):
    if name in RESULTS and dataclasses.is_dataclass(thing):
        names = {field.name for field in dataclasses.fields(thing)} - INTERNAL
    elif inspect.isclass(thing) and issubclass(thing, Warning):
        names = set()
    else:
        source = thing.__init__ if dataclasses.is_dataclass(thing) else thing
        names = set(inspect.signature(source).parameters) - {"self"}
    return {name for name in names if not name.startswith("_")}


def needs_example(name, thing):
    if "." in name:
        return False
    return inspect.isfunction(thing) or (issubclass(thing, sj.Method) and thing is not sj.Method)


@pytest.mark.quick
@pytest.mark.parametrize("name", PUBLIC)
def test_is_described_whole(name):
    thing = PUBLIC[name]
    assert thing.__doc__, "It needs a docstring of its own."
    assert arguments(name, thing) - described(thing, "Args", "Attributes") == set()
    if inspect.isfunction(thing) and inspect.signature(thing).return_annotation is not None:
        assert "Returns:" in thing.__doc__
    if needs_example(name, thing):
        assert ">>> " in thing.__doc__


EXAMPLES = [name for name, thing in PUBLIC.items() if ">>> " in (thing.__doc__ or "")]
# Each compiles a method, which other tests check against exact answers.
SLOW = METHODS.keys() & {*EXAMPLES}


@pytest.mark.parametrize("name", tiered(EXAMPLES, exhaustive=SLOW))
def test_example_runs(name, tmp_path, monkeypatch):
    if name == "enable_cache":
        # The cache would stay on for every later test.
        monkeypatch.setattr(jax.config, "update", lambda *_: None)
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    text, report = inspect.getdoc(PUBLIC[name]), []
    example = doctest.DocTestParser().get_doctest(text, {"__name__": __name__}, name, None, None)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    with jax.numpy_rank_promotion("allow"):
        assert not runner.run(example, out=report.append).failed, "".join(report)
