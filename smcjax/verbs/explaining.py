"""`explain`."""

from smcjax.core.model import Model
from smcjax.core.notes import words_of
from smcjax.data.options import check_choice
from smcjax.data.types import Inputs, Observations, Times
from smcjax.panels.table import Panel
from smcjax.twisting.pilots import NOTES
from smcjax.verbs.checks import check_values, read_call
from smcjax.verbs.pilots import Pilots
from smcjax.verbs.problem import resolve

_TRUSTED = "Here nothing speaks against the twist, so all the particles follow it."
_VERBS = ("log_likelihood", "filter", "smooth", "update", "fit", "sample_posterior")


def explain(
    model: Model,
    y: Observations | Panel,
    *,
    inputs: Inputs = None,
    times: Times = None,
    verb: str = "log_likelihood",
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
    problem = resolve(model, series, None, verb)
    told = f"{problem.method._label}, since {problem.reason}."
    if (pilots := Pilots.of(problem)) is None:
        return told
    return f"{told} {words_of(NOTES[int(pilots.run().choice)]) or _TRUSTED}"
