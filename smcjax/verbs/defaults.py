"""What `method=None` means."""

from typing import cast

from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.gaussian.kalman import Kalman
from smcjax.laws.rows import Data
from smcjax.laws.structure import structure
from smcjax.particle.auxiliary import Auxiliary
from smcjax.particle.bootstrap import Bootstrap
from smcjax.particle.method import ParticleMethod
from smcjax.twisting.twisted import Twisted


def runs_online(method: Method) -> bool:
    hook = type(method).filter_piece
    if hook is ParticleMethod.filter_piece:
        return cast(ParticleMethod, method).online
    return hook is not Method.filter_piece


def default_method(model: Model, data: Data, verb: str) -> Method:
    """The most precise method that cannot be much worse than the bootstrap filter."""
    own = model.default_method(verb)
    if own is not None and (verb != "update" or runs_online(own)):
        return own
    form = structure(model, data)
    if form.linear_gaussian:
        return Kalman()
    # A nonlinear mean can split the posterior in ways that no probe at one mode would see.
    twistable = form.linear_states or (form.gaussian_states and model.unimodal)
    # A twist looks ahead, and a stream may come one row at a time.
    if twistable and verb != "update":
        return Twisted(cautious=True)
    if form.gaussian_states and form.observation.linear_gaussian:
        return Auxiliary(adaption="full")
    return Bootstrap()
