"""What `method=None` means."""

from smcjax.core.data import Data
from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.structure import structure
from smcjax.gaussian.kalman import Kalman
from smcjax.particle.auxiliary import Auxiliary
from smcjax.particle.bootstrap import Bootstrap
from smcjax.twisting.twisted import Twisted


def default_method(model: Model, data: Data, verb: str) -> Method:
    """The most precise method that cannot be much worse than the bootstrap filter."""
    if (own := model.default_method(verb)) is not None:
        return own
    form = structure(model, data)
    if form.linear_gaussian:
        return Kalman()
    # A nonlinear mean can split the posterior in ways that no probe at one mode would see.
    if form.linear_states or (form.gaussian_states and model.unimodal):
        return Twisted(cautious=True)
    if form.gaussian_states and form.observation.linear_gaussian:
        return Auxiliary(adaption="full")
    return Bootstrap()
