"""Know a log-concave observation density by its class, and by how the state enters it."""

from typing import Any

import numpyro.distributions as dist

from smcjax.core.model import Model, Step
from smcjax.laws.counts import LogitBinomial, LogNegativeBinomial, LogPoisson
from smcjax.laws.rows import example_state
from smcjax.laws.wrappers import unwrap
from smcjax.runtime.degree import Degree, degree

_LINEAR, _LOG_LINEAR = Degree.AFFINE, Degree.EXPONENTIAL
_BY_LOCATION_OR_SCALE = (("loc", _LINEAR, "scale"), ("scale", _LOG_LINEAR, "loc"))
# For each class, the ways to be log-concave: the argument that may move with the state, how it may
# move, and the arguments that must not.
_WAYS: dict[type, tuple[tuple[Any, ...], ...]] = {
    dist.Normal: _BY_LOCATION_OR_SCALE,
    dist.Logistic: _BY_LOCATION_OR_SCALE,
    dist.LogNormal: _BY_LOCATION_OR_SCALE,
    dist.MultivariateNormal: (("loc", _LINEAR, "scale_tril"),),
    dist.Laplace: (("scale", _LOG_LINEAR, "loc"),),
    dist.StudentT: (("scale", _LOG_LINEAR, "loc", "df"),),
    dist.Poisson: (("rate", _LOG_LINEAR),),
    dist.Exponential: (("rate", _LOG_LINEAR),),
    dist.Gamma: (("rate", _LOG_LINEAR, "concentration"),),
    dist.NegativeBinomial2: (("rate", _LOG_LINEAR, "concentration"),),
    dist.NegativeBinomialLogits: (("logits", _LINEAR, "total_count"),),
    dist.BernoulliLogits: (("logits", _LINEAR),),
    dist.CategoricalLogits: (("logits", _LINEAR),),
    dist.BinomialLogits: (("logits", _LINEAR, "total_count"),),
    dist.MultinomialLogits: (("logits", _LINEAR, "total_count"),),
    LogPoisson: (("log_mean", _LINEAR),),
    LogitBinomial: (("logit", _LINEAR, "trials"),),
    LogNegativeBinomial: (("log_mean", _LINEAR, "concentration"),),
}


def has_concave_observation(model: Model, step: Step, *, surely: bool = False) -> bool:
    """With `surely`, a law that is only `_nearly_concave` does not count."""
    state = example_state(model, step)
    law = unwrap(model.observation(state, step)).base
    if surely and getattr(law, "_nearly_concave", False):
        return False

    def degree_of(name: str) -> Degree:
        return degree(lambda x: getattr(unwrap(model.observation(x, step)).base, name), state)

    return any(
        degree_of(name) in (Degree.CONSTANT, allowed) and not any(map(degree_of, fixed))
        for name, allowed, *fixed in _WAYS.get(type(law), getattr(law, "_concave_ways", ()))
    )
