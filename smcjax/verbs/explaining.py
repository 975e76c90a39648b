"""`explain`, and running a default's pilots once for many calls."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.data.options import check_choice
from smcjax.data.reading import Series
from smcjax.panels.method import EachGroup
from smcjax.panels.table import GroupedSeries
from smcjax.twisting.evidence import FINDINGS, SHARES
from smcjax.twisting.twisted import Twisted
from smcjax.verbs.checks import check_values, match_any, read_call
from smcjax.verbs.defaults import choose_method, one_row_at_a_time

_VERBS = ("log_likelihood", "filter", "smooth", "update", "fit", "sample_posterior")
# Pilots err now and then, so in a panel this share of the groups may be overruled.
_DISSENT = 0.1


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
        told += " " + FINDINGS[_index_of_share(model, series, method)]
    return told


@eqx.filter_jit
def _choice(model: Model, series: Series, verb: str) -> Any:
    return choose_method(model, match_any(model, series), verb)


def runs_pilots(method: Method) -> bool:
    inner = method.method if isinstance(method, EachGroup) else method
    return isinstance(inner, Twisted) and inner.defensive == "auto"


def after_pilots(model: Model, series: Series, method: Any, *, hopeful: bool = False) -> Method:
    """For a method that `runs_pilots`, the one that they choose here. Call it eagerly.

    Args:
        hopeful: twist fully unless the pilots find that twisting hardly helps.
    """
    inner = method.method if isinstance(method, EachGroup) else method
    index = _index_of_share(model, series, inner)
    chosen: Any = dataclasses.replace(inner, defensive=0.0 if hopeful else SHARES[index])
    if index == len(SHARES) - 1:
        # The twist's fit then costs more than it brings.
        chosen = dataclasses.replace(_myopic(model, series), n_particles=inner.n_particles)
    return EachGroup(chosen) if isinstance(method, EachGroup) else chosen


def _index_of_share(model: Model, series: Series, method: Twisted) -> int:
    share = float(_share(model, series, method))
    return min(range(len(SHARES)), key=lambda index: abs(SHARES[index] - share))


@eqx.filter_jit
def _share(model: Model, series: Series, method: Twisted) -> Float[Array, ""]:
    data = match_any(model, series)
    if not isinstance(series, GroupedSeries):
        return method.chosen_share(model, data)
    shares = EachGroup(method).by_group(method.chosen_share, model, data)
    return jnp.quantile(shares, 1 - _DISSENT, method="higher")


@eqx.filter_jit
def _myopic(model: Model, series: Series) -> Any:
    return one_row_at_a_time(model, match_any(model, series))
