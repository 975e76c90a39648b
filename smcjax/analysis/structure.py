"""Read a model's form from its traced program: what is Gaussian, and what is affine."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jaxtyping import PyTree

from smcjax.core.model import Law, Model, Step
from smcjax.distributions.normal import as_gaussian
from smcjax.laws.properties import exact_value
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state
from smcjax.runtime.jaxpr.degree import Degree, degree
from smcjax.runtime.jaxpr.rewriting import hides_slopes


class Conditional(NamedTuple):
    """The form of a law given the state. The last two are False for one that is not Gaussian."""

    gaussian: bool
    affine_mean: bool = False
    constant_noise: bool = False

    @property
    def linear_gaussian(self) -> bool:
        return self.affine_mean and self.constant_noise


class Structure(NamedTuple):
    """`hides_slopes` says that a law reaches the state through a rule that `true_slopes` drops."""

    gaussian_initial: bool
    transition: Conditional
    observation: Conditional
    hides_slopes: bool = False

    @property
    def gaussian_states(self) -> bool:
        return self.gaussian_initial and self.transition.gaussian

    @property
    def linear_states(self) -> bool:
        return self.gaussian_initial and self.transition.linear_gaussian

    @property
    def linear_gaussian(self) -> bool:
        return self.linear_states and self.observation.linear_gaussian


def structure(model: Model, data: Data) -> Structure:
    """The form of the model. Its work is done while tracing and leaves nothing to run."""
    step = data[0].step
    state = example_state(model, step)

    def form(law_at: Callable[[PyTree, Step], Law]) -> Conditional:
        def gaussian(x: PyTree) -> Any:
            return as_gaussian(law_at(x, step))

        if jax.eval_shape(gaussian, state) is None:
            return Conditional(gaussian=False)
        return Conditional(
            gaussian=True,
            affine_mean=degree(lambda x: gaussian(x).loc, state) <= Degree.AFFINE,
            constant_noise=degree(lambda x: gaussian(x).factor, state) == Degree.CONSTANT,
        )

    def build(x: PyTree) -> None:
        model.transition(x, step)
        model.observation(x, step)

    initial = jax.eval_shape(lambda: as_gaussian(model.initial(step)))
    moves, seen = form(model.transition), form(model.observation)
    found = Structure(initial is not None, moves, seen, hides_slopes(build, state))
    # Only the Kalman filter can give a point mass a density. To others it weighs data by 0 or 1.
    exact = jax.eval_shape(lambda x: exact_value(model.observation(x, step)), state) is not None
    if exact and not found.linear_gaussian:
        return found._replace(observation=Conditional(gaussian=False))
    return found
