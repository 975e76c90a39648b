"""Counts driven by covariates and a latent AR(1).

The linear predictor is zₜ·b + offsetₜ + xₜ. `inputs` is the matrix of the zₜ, or a dict with any
of "covariates", "offset" and, for the binomial, "trials". Without covariates b is one intercept.
"""

from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float
from numpyro.distributions import constraints

from smcjax.core.model import Law, Step
from smcjax.core.parameters import parameter
from smcjax.distributions.counts import LogitBinomial, LogNegativeBinomial, LogPoisson
from smcjax.models.autoregression import LatentAR


class _CountRegression(LatentAR):
    coefficients: Float[Array, "*k"] = parameter(default=0.0)

    def _inputs(self, step: Step, *extra: str) -> Mapping[str, ArrayLike | None]:
        inputs = step.inputs if isinstance(step.inputs, Mapping) else {"covariates": step.inputs}
        known = ["covariates", "offset", *extra]
        if unknown := [name for name in inputs if name not in known]:
            raise ValueError(f"{type(self).__name__} reads `inputs` {known}, but got {unknown}.")
        return inputs

    def _predictor(self, x: Array, inputs: Mapping[str, ArrayLike | None]) -> Float[Array, ""]:
        covariates = inputs.get("covariates")
        covariates = jnp.ravel(jnp.asarray(1 if covariates is None else covariates, float))
        if covariates.size != self.coefficients.size:
            raise ValueError(
                f"{type(self).__name__} has {self.coefficients.size} `coefficients`, so `inputs` "
                f"needs that many columns of covariates; got {covariates.size} (none counts as 1)."
            )
        offset = jnp.asarray(inputs.get("offset", 0), float)
        return (covariates * self.coefficients.ravel()).sum() + offset + x


class PoissonAR(_CountRegression):
    """Poisson counts whose log mean is a regression plus a latent AR(1).

    The model is::

        xₜ = φ xₜ₋₁ + σ uₜ
        yₜ ~ Poisson(exp(zₜ·b + offsetₜ + xₜ))

    The shocks uₜ are standard normal, and the state starts from its stationary law. The `inputs` of
    a call are the matrix whose rows are the covariates zₜ, or a dict with any of "covariates" and
    "offset".

    Args:
        phi: φ, the persistence of the state, between -1 and 1.
        sigma: σ, the standard deviation of the state's shocks.
        coefficients: b, with one entry for each covariate. Without covariates it is one intercept.
    """

    def observation(self, x: Array, step: Step) -> Law:
        return LogPoisson(self._predictor(x, self._inputs(step)))


class BinomialAR(_CountRegression):
    """Binomial counts whose logit is a regression plus a latent AR(1).

    The model is::

        xₜ = φ xₜ₋₁ + σ uₜ
        yₜ ~ Binomial(trials, pₜ),  logit pₜ = zₜ·b + offsetₜ + xₜ

    The shocks uₜ are standard normal, and the state starts from its stationary law. The `inputs` of
    a call are the matrix whose rows are the covariates zₜ, or a dict with any of "covariates" and
    "offset". The dict may also hold each row's "trials".

    Args:
        phi: φ, the persistence of the state, between -1 and 1.
        sigma: σ, the standard deviation of the state's shocks.
        coefficients: b, with one entry for each covariate. Without covariates it is one intercept.
        trials: the number of trials in every row. It is needed unless `inputs["trials"]` is given,
            which takes its place.
    """

    trials: int | None = eqx.field(static=True, default=None, kw_only=True)

    def observation(self, x: Array, step: Step) -> Law:
        inputs = self._inputs(step, "trials")
        trials = inputs.get("trials", self.trials)
        if trials is None:
            raise ValueError('BinomialAR needs `trials`, as a field or as inputs["trials"].')
        return LogitBinomial(jnp.asarray(trials, float), self._predictor(x, inputs))


class NegativeBinomialAR(_CountRegression):
    """Negative binomial counts whose log mean is a regression plus a latent AR(1).

    The model is::

        xₜ = φ xₜ₋₁ + σ uₜ
        yₜ has the mean m = exp(zₜ·b + offsetₜ + xₜ) and the variance m + m² / concentration

    The shocks uₜ are standard normal, and the state starts from its stationary law. The `inputs` of
    a call are the matrix whose rows are the covariates zₜ, or a dict with any of "covariates" and
    "offset".

    Args:
        phi: φ, the persistence of the state, between -1 and 1.
        sigma: σ, the standard deviation of the state's shocks.
        coefficients: b, with one entry for each covariate. Without covariates it is one intercept.
        concentration: a positive number. The larger it is, the nearer the counts are to Poisson.
    """

    concentration: Float[Array, ""] = parameter(constraints.positive, kw_only=True)

    def observation(self, x: Array, step: Step) -> Law:
        return LogNegativeBinomial(self._predictor(x, self._inputs(step)), self.concentration)
