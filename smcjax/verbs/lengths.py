"""Let eager calls on series of nearby lengths share one program, as a rolling backtest needs.

A length is compiled as it is, unless a nearby one came before. From then on the series is padded,
with room to grow by a third. Only methods whose results ignore padding take part.
"""

from typing import Any, TypeVar

import jax
import numpy as np

from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.results import StateSummary
from smcjax.data.padding import PaddedSeries, length_class, padded
from smcjax.data.reading import Series
from smcjax.diffusion.dynamics import Continuous
from smcjax.gaussian.kalman import ExtendedKalman, Kalman, UnscentedKalman
from smcjax.gaussian.laplace import Laplace
from smcjax.grid.finite import FiniteState
from smcjax.laws.rows import match
from smcjax.particle.auxiliary import Auxiliary
from smcjax.particle.bootstrap import Bootstrap
from smcjax.particle.guided import Guided
from smcjax.particle.rao_blackwell import RaoBlackwellised
from smcjax.runtime.programs import brief_program, is_staged
from smcjax.twisting.guided import LaplaceGuided
from smcjax.twisting.twisted import Twisted
from smcjax.verbs.defaults import default_method

Summary = TypeVar("Summary", bound=StateSummary)

_SMOOTHERS = (Kalman, ExtendedKalman, UnscentedKalman)
# Not their subclasses, which may treat the rows in ways of their own.
_FILTERS = (
    *(*_SMOOTHERS, Laplace, FiniteState, Twisted),
    *(Bootstrap, Auxiliary, Guided, LaplaceGuided, RaoBlackwellised),
)
_GROWTH = 4 / 3
# Some checks look more closely at each row of a shorter series.
_SHORTEST = 33
# For each kind of call and each length that it has had, the padded length, or 0.
_served: dict[tuple[Any, ...], dict[int, int]] = {}


def for_reuse(verb: str, model: Model, series: Series, method: Method | None) -> Series:
    """The series, padded if that is likely to spare a compilation."""
    n_rows = len(series.y)
    if type(series) is not Series or n_rows < _SHORTEST or is_staged():
        return series
    served = _served.setdefault((verb, type(model), type(method), series.y.shape[1:]), {})
    if n_rows not in served:
        served[n_rows] = _capacity(n_rows, served)
    if not (served[n_rows] and _ignores_padding(verb, model, series, method)):
        return series
    return padded(series, served[n_rows])


def _capacity(n_rows: int, served: dict[int, int]) -> int:
    roomy = [length for length in served.values() if n_rows <= length <= length_class(n_rows)]
    if roomy or not any(n_rows / _GROWTH < other < n_rows * _GROWTH for other in served):
        return min(roomy, default=0)
    return min(int(n_rows * _GROWTH) + 1, length_class(n_rows))


def _ignores_padding(verb: str, model: Model, series: Series, method: Method | None) -> bool:
    if method is None:
        method = model.default_method("filter" if verb == "forecast" else verb)
    if isinstance(model, Continuous) or getattr(method, "twist", None) is not None:
        return False
    if verb != "smooth":
        # Every default of smcjax's own is among them.
        return method is None or type(method) in _FILTERS
    if method is None:
        # The choice does not depend on the length, so one trace serves all.
        method = _smoother(model, padded(series, _SHORTEST))
    return type(method) in _SMOOTHERS


def trimmed(result: Summary, series: Series) -> Summary:
    """The result without the rows of any padding."""
    if not isinstance(series, PaddedSeries):
        return result
    rows = np.arange(int(series.n_rows))
    return result._by_step(lambda leaf, axis: jax.device_put(np.asarray(leaf).take(rows, axis)))


@brief_program
def _smoother(model: Model, series: Series) -> Method:
    return default_method(model, match(model, series), "smooth")
