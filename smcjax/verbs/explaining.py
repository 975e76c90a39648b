"""`explain`."""

from typing import Any

import equinox as eqx

from smcjax.core.model import Model
from smcjax.data.options import check_choice
from smcjax.data.reading import Series
from smcjax.twisting.evidence import FINDINGS
from smcjax.verbs.checks import check_values, match_any, read_call
from smcjax.verbs.defaults import choose_method
from smcjax.verbs.pilots import Pilots, runs_pilots

_VERBS = ("log_likelihood", "filter", "smooth", "update", "fit", "sample_posterior")


def explain(
    model: Model, y: Any, *, inputs: Any = None, times: Any = None, verb: str = "log_likelihood"
) -> str:
    """Which method `method=None` means for this model and data, and why.

    The first arguments are those of `log_likelihood`. No key is needed.

    Args:
        verb: the function that would be called, such as "update" for a stream.

    Example:
        `print(smcjax.explain(model, y))`
    """
    check_choice("verb", verb, _VERBS)
    model, series = read_call(model, y, None, inputs, times)
    check_values(model, series)
    method, reason = _choice(model, series, verb)
    told = f"{method._label}, since {reason}."
    if runs_pilots(method):
        told += " " + FINDINGS[int(Pilots(model, series, method).run(model).choice)]
    return told


@eqx.filter_jit
def _choice(model: Model, series: Series, verb: str) -> Any:
    return choose_method(model, match_any(model, series), verb)
