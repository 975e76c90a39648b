"""Filtering a stream, and prediction."""

from smcjax.online.files import load_state, save_state
from smcjax.online.forecasting import Forecast, forecast
from smcjax.online.predictive import pit
from smcjax.online.state import OnlineState, start
from smcjax.online.updating import update

__all__ = [
    "Forecast",
    "OnlineState",
    "forecast",
    "load_state",
    "pit",
    "save_state",
    "start",
    "update",
]
