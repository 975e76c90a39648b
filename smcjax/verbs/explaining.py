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
    """Tell which method `method=None` means for this model and data, and why.

    No key is needed. Where the default rests on pilot runs, they are run, and their finding is
    told.

    Args:
        model: the state-space model, an instance of a `Model` subclass.
        y: the observations, with one row per step, as an array, a list, or a pandas, polars or
            xarray object. NaN marks a missing value. It may also be a `Panel` of many series, which
            holds its own inputs and times.
        inputs: covariates with one row per step, as an array, a data frame or a pytree of them. The
            model sees each row as `step.inputs`.
        times: the increasing time of each row, as numbers or dates. The model sees `step.time` and
            `step.dt`, in days for dates. By default the rows are one unit apart.
        verb: the name of the function that would be called. It is "log_likelihood", "filter",
            "smooth", "fit", "sample_posterior", or "update" for a stream.

    Returns:
        The method's name and the reason for it, as text.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
        >>> y = [0.3, -0.1, 0.8, 1.2]
        >>> print(sj.explain(model, y))
        Kalman, since the model is linear Gaussian, or a transform of one.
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
