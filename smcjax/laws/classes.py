"""What the library knows of each class of law. To teach it another class, add a row.

A class without a row still works, by its own `sample` and `log_prob`. A subclass does not inherit
its parent's row, since it may have another density.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike
from numpyro.distributions import discrete

from smcjax.distributions.counts import LogitBinomial, LogNegativeBinomial, LogPoisson
from smcjax.laws import count_densities as densities
from smcjax.laws import fast_draws as draws
from smcjax.laws import positive_draws
from smcjax.runtime.jaxpr.degree import Degree

# An argument that may move with the state, how it may move, and the arguments that must not.
Concave = tuple[str, Degree, tuple[str, ...]]


class LawClass(NamedTuple):
    """The facts about one class. Each function takes a law of that class first.

    Attributes:
        draw: a sampler in place of the class's own, given a `Noise` and the shape of a draw.
        log_prob: a density in place of its own, given a value inside the support.
        positive_draw: the same as `draw`, for a count that is given to be above 0.
        composite: "mixture", "zero_inflated", "hurdle" or "transformed", if it is built from
            other laws.
        censored: -1 or 1 if its flag `censored` says that the true value is below or above the
            given one. Its draws ignore that.
        gaussian: it is Gaussian, with a `loc` and a `scale` or, if `elliptical`, a `scale_tril`.
        elliptical: it is a multivariate normal or Student law, whose marginals are known.
        location_scale: it has a `loc` and a `scale`, and a density of at most c / scale.
        log_scale: its density is at most c / exp(`log_scale`).
        student: the degrees of freedom and relative scale of a Student law that is much like it.
        concave: the ways in which the state may enter for the density to be log-concave in it.
        ends: the least and the greatest value, if it has finitely many.
        angle: its values wrap round the circle.
        exact_support: it is a transformed law whose declared support is not too wide.
        divides_by_mean: its constructor does, so that a derivative at a mean of 0 is NaN.
        slow_quantiles: its `icdf`, if it has one, is a search. Read with `inherited`.
        indexes: its `log_prob` needs an integer. Read with `inherited`.
    """

    draw: Callable[..., Array] | None = None
    log_prob: Callable[..., Array] | None = None
    positive_draw: Callable[..., Array] | None = None
    composite: str | None = None
    censored: int = 0
    gaussian: bool = False
    elliptical: bool = False
    location_scale: bool = False
    log_scale: bool = False
    student: Callable[..., tuple[ArrayLike, float]] | None = None
    concave: tuple[Concave, ...] = ()
    ends: Callable[..., tuple[ArrayLike, ArrayLike]] | None = None
    angle: bool = False
    exact_support: bool = False
    divides_by_mean: bool = False
    slow_quantiles: bool = False
    indexes: bool = False


def affine_in(argument: str, *fixed: str) -> tuple[Concave]:
    """Log-concave if `argument` is affine in the state, and the `fixed` ones ignore it."""
    return ((argument, Degree.AFFINE, fixed),)


def _log_affine_in(argument: str, *fixed: str) -> tuple[Concave]:
    return ((argument, Degree.EXPONENTIAL, fixed),)


_BY_SCALE = _log_affine_in("scale", "loc")
_BY_EITHER = affine_in("loc", "scale") + _BY_SCALE
_BY_LOGITS = affine_in("logits", "total_count")
_BY_RATE = _log_affine_in("rate", "concentration")
_BERNOULLI = LawClass(ends=lambda law: (0, 1))
_CATEGORICAL = LawClass(ends=lambda law: (0, law.probs.shape[-1] - 1), indexes=True)
_BINOMIAL = LawClass(
    draws.binomial,
    densities.binomial,
    positive_draws.binomial,
    ends=lambda law: (0, law.total_count),
)
_NEGATIVE = LawClass(
    draws.negative_binomial,
    densities.negative_binomial,
    positive_draws.negative_binomial,
    divides_by_mean=True,
)

LAW_CLASSES: dict[type, LawClass] = {
    dist.Normal: LawClass(gaussian=True, location_scale=True, concave=_BY_EITHER),
    dist.Logistic: LawClass(location_scale=True, student=lambda _: (7.3, 1.55), concave=_BY_EITHER),
    dist.Laplace: LawClass(location_scale=True, student=lambda _: (3.0, 0.9), concave=_BY_SCALE),
    dist.Cauchy: LawClass(location_scale=True, student=lambda _: (1.0, 1.0)),
    dist.Gumbel: LawClass(location_scale=True),
    dist.StudentT: LawClass(
        draws.student,
        location_scale=True,
        student=lambda law: (law.df, 1.0),
        concave=_log_affine_in("scale", "loc", "df"),
        slow_quantiles=True,
    ),
    dist.MultivariateNormal: LawClass(
        gaussian=True, elliptical=True, concave=affine_in("loc", "scale_tril")
    ),
    dist.LowRankMultivariateNormal: LawClass(gaussian=True, elliptical=True),
    dist.MultivariateStudentT: LawClass(elliptical=True, student=lambda law: (law.df, 1.0)),
    dist.VonMises: LawClass(angle=True),
    dist.LogNormal: LawClass(concave=_BY_EITHER, exact_support=True),
    dist.Exponential: LawClass(concave=_log_affine_in("rate")),
    dist.Gamma: LawClass(draws.gamma, concave=_BY_RATE, slow_quantiles=True),
    dist.Chi2: LawClass(draws.gamma),
    dist.InverseGamma: LawClass(draws.inverse_gamma),
    dist.Beta: LawClass(draws.beta, slow_quantiles=True),
    dist.BetaProportion: LawClass(draws.beta),
    dist.Dirichlet: LawClass(draws.dirichlet),
    dist.Delta: LawClass(ends=lambda law: (law.v, law.v)),
    dist.DiscreteUniform: LawClass(ends=lambda law: (law.low, law.high)),
    dist.BernoulliProbs: _BERNOULLI,
    dist.BernoulliLogits: _BERNOULLI._replace(concave=affine_in("logits")),
    dist.CategoricalProbs: _CATEGORICAL._replace(log_prob=densities.categorical),
    dist.CategoricalLogits: _CATEGORICAL._replace(concave=affine_in("logits")),
    dist.BinomialProbs: _BINOMIAL,
    dist.BinomialLogits: _BINOMIAL._replace(concave=_BY_LOGITS),
    dist.BetaBinomial: LawClass(draws.beta_binomial, densities.beta_binomial, ends=_BINOMIAL.ends),
    dist.MultinomialProbs: LawClass(draws.multinomial, densities.multinomial),
    dist.MultinomialLogits: LawClass(draws.multinomial, densities.multinomial, concave=_BY_LOGITS),
    dist.DirichletMultinomial: LawClass(
        draws.dirichlet_multinomial, densities.dirichlet_multinomial
    ),
    dist.Poisson: LawClass(
        draws.poisson, densities.poisson, positive_draws.poisson, concave=_log_affine_in("rate")
    ),
    dist.GeometricProbs: LawClass(positive_draw=positive_draws.geometric),
    dist.GeometricLogits: LawClass(positive_draw=positive_draws.geometric),
    dist.GammaPoisson: _NEGATIVE,
    dist.NegativeBinomial2: _NEGATIVE._replace(concave=_BY_RATE),
    dist.NegativeBinomialProbs: _NEGATIVE,
    dist.NegativeBinomialLogits: _NEGATIVE._replace(concave=_BY_LOGITS),
    LogPoisson: LawClass(concave=affine_in("log_mean")),
    LogitBinomial: LawClass(concave=affine_in("logit", "trials")),
    LogNegativeBinomial: LawClass(concave=affine_in("log_mean", "concentration")),
    dist.TransformedDistribution: LawClass(composite="transformed"),
    dist.MixtureSameFamily: LawClass(composite="mixture"),
    dist.MixtureGeneral: LawClass(composite="mixture"),
    dist.ZeroInflatedPoisson: LawClass(composite="zero_inflated"),
    discrete.ZeroInflatedProbs: LawClass(composite="zero_inflated"),
    discrete.ZeroInflatedLogits: LawClass(composite="zero_inflated"),
}
# By name, since only newer versions of NumPyro have these.
_NEWER = {
    f"Hurdle{name}": LawClass(composite="hurdle")
    for name in ("Probs", "Logits", "Poisson", "Gamma", "LogNormal")
} | {
    "LeftCensoredDistribution": LawClass(censored=-1),
    "RightCensoredDistribution": LawClass(censored=1),
}
LAW_CLASSES |= {getattr(dist, name): row for name, row in _NEWER.items() if hasattr(dist, name)}


def class_of(law: object) -> LawClass:
    """The row of the law's exact class. It does not look through wrappers: `unwrap` first."""
    return LAW_CLASSES.get(type(law)) or LawClass()


def inherited(law: object) -> list[LawClass]:
    """The rows of the law's class and of its parents, for facts that a subclass keeps."""
    return [LAW_CLASSES[kind] for kind in type(law).__mro__ if kind in LAW_CLASSES]
