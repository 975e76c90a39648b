"""Whether a model's start is diffuse, and what that adds to a likelihood.

The Gaussian chain works with precisions, so it takes a flat prior as a Gaussian of `flat_scale()`
and loses no digit by it. Only that Gaussian's normalising constant has to be taken out again.
"""

import math

import equinox as eqx

from smcjax.analysis.reparameterisation import Reparameterised
from smcjax.core.model import Model, Step
from smcjax.distributions.normal import LOG_2PI, Diffuse, flat_scale
from smcjax.laws.properties import all_parts


def n_diffuse(model: Model, step: Step) -> int:
    """How many entries of the first state have a flat prior."""
    written = model.model if isinstance(model, Reparameterised) else model

    def count() -> int:
        laws = all_parts(written.initial(step))
        return sum(sum(law.flat) for law in laws if isinstance(law, Diffuse))

    return eqx.filter_eval_shape(count)


def flat_constant(model: Model, step: Step) -> float:
    """What turns the log-likelihood under the wide Gaussian into that under the flat prior."""
    return n_diffuse(model, step) * (math.log(flat_scale()) + LOG_2PI / 2)
