"""Advice from the methods' declarations: those that serve the model, and not the one that ran."""

import contextlib
from collections.abc import Iterator

from smcjax.analysis.diffuse import n_diffuse
from smcjax.core.method import Method, Refusal
from smcjax.core.model import Model
from smcjax.core.status import Code
from smcjax.laws.rows import Data
from smcjax.runtime.storage.identity import subclasses
from smcjax.verbs.defaults import choose_method


def alternatives(model: Model, data: Data, ran: Method, verb: str, code: Code | None) -> str:
    """The methods that may cure this status, or with None a refusal, in words. Call it traced."""
    kinds = [cls for cls in subclasses(Method) if cls._cures]
    if not (
        kinds := [cls for cls in kinds if code in cls._cures or (code is None and cls.unbiased)]
    ):
        return ""
    own, diffuse = ran._inner._name, n_diffuse(model, data[0].step)
    names = []
    for method in (cls() for cls in kinds):
        # Whatever cannot even be asked about this model does not serve it.
        with contextlib.suppress(TypeError, ValueError):
            if (
                (method._streams or verb != "update")
                and (method._takes_diffuse or not diffuse)
                and (method.unbiased or verb != "sample_posterior")
                and method._serves(model, data)
            ):
                names.append(type(method).__name__)
    cures = [" or ".join(name for name in sorted(names, reverse=True) if name != own)]
    with contextlib.suppress(TypeError, ValueError):
        default = choose_method(model, data, verb).method
        # For a status, the default is news only if it is exact or the model's own.
        better = code is None or not default.random or model.default_method(verb) is not None
        if better and (name := type(default).__name__) != own:
            cures.append(f"method=None, which is {name.removeprefix('_')} here")
    return ", or ".join(filter(None, cures))


@contextlib.contextmanager
def advising(model: Model, data: Data, ran: Method, verb: str) -> Iterator[None]:
    """Complete any refusal with the methods that would serve."""
    try:
        yield
    except Refusal as refusal:
        refusal.alternatives = alternatives(model, data, ran, verb, None)
        raise
