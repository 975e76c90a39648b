"""Generalised linear mixed models.

Row j of group i has the linear predictor xᵢⱼ·b + zᵢⱼ·aᵢ + offsetᵢⱼ, and each group's effects aᵢ are
N(0, covariance). The data are a `smcjax.Panel`. Its `inputs` are the matrix of the x, or a dict
with any of "covariates" (x), "effects" (z) and "offset". An absent x or z is an intercept.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float
from numpyro.distributions import constraints

from smcjax.core.model import Law, Model, Step
from smcjax.core.parameters import parameter
from smcjax.distributions.counts import LogitBinomial, LogNegativeBinomial, LogPoisson
from smcjax.distributions.normal import SingularNormal
from smcjax.importance.moments.method import GaussianImportance
from smcjax.runtime.numerics import linalg


class MixedModel(Model):
    """The base of the generalised linear mixed models. Subclass it and give `response`.

    It is a state-space model whose state, a group's random effects aᵢ, never moves::

        aᵢ ~ N(0, Σ)
        yᵢⱼ ~ response(xᵢⱼ·b + zᵢⱼ·aᵢ + offsetᵢⱼ, inputs)

    The data are a `smcjax.Panel`, in which j counts the rows of group i. Its `inputs` are the
    matrix of the x, or a dict with any of "covariates" (x), "effects" (z) and "offset". An absent x
    or z is an intercept. The default method is `GaussianImportance(256)`.

    Args:
        coefficients: the fixed effects b.
        covariance: Σ, the covariance matrix of the random effects, or their variance if there is
            only one.

    Attributes:
        extra_inputs: a class variable with the names of any other `inputs` that `response` reads.
    """

    coefficients: Float[Array, "*k"] = parameter()
    covariance: Float[Array, "q q"] = parameter(constraints.positive_definite)

    extra_inputs: ClassVar[tuple[str, ...]] = ()
    constant_state: ClassVar[bool] = True
    allows_tied_times: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self.covariance = jnp.atleast_2d(jnp.asarray(self.covariance, float))
        if self.covariance.shape != (len(self.covariance),) * 2:
            raise ValueError(
                f"`covariance` must be a number or a square matrix, got shape "
                f"{self.covariance.shape}. Use jnp.diag for a vector of variances."
            )

    def response(self, predictor: Float[Array, "*rows"], inputs: Mapping[str, Array]) -> Law:
        """The law of y, element by element: it is asked for one row and for many at once."""
        raise self._undefined("response(self, predictor, inputs)")

    def initial(self, step: Step) -> Law:
        return SingularNormal(jnp.zeros(len(self.covariance)), linalg.cholesky(self.covariance))

    def transition(self, x: Array, step: Step) -> Law:
        return SingularNormal(x, jnp.zeros((len(x), 1)))

    def observation(self, x: Array, step: Step) -> Law:
        given = step.inputs if isinstance(step.inputs, Mapping) else {"covariates": step.inputs}
        inputs = {name: jnp.asarray(v, float) for name, v in given.items() if v is not None}
        known = ["covariates", "effects", "offset", *self.extra_inputs]
        if unknown := sorted(inputs.keys() - known):
            raise ValueError(
                f"{type(self).__name__} reads `inputs` {known}, but got {unknown}. A family names "
                "its own in `extra_inputs`."
            )
        # One row has the shape (); in a panel, a step holds all the rows of a group.
        rows = step.previous_observation.shape
        # A column of shape (n, 1) would broadcast against the predictor into a square.
        inputs = {k: v.reshape(rows) if v.size == math.prod(rows) else v for k, v in inputs.items()}
        predictor = self._term(inputs, "covariates", self.coefficients.ravel(), rows)
        predictor += self._term(inputs, "offset", jnp.ones(1), rows) if "offset" in inputs else 0
        return self.response(predictor + self._term(inputs, "effects", x, rows), inputs)

    def default_method(self, verb: str) -> Any:
        return GaussianImportance(256)

    def _term(self, inputs: Mapping[str, Array], name: str, weights: Array, rows: tuple) -> Array:
        design = inputs.get(name, jnp.ones(rows)).reshape(*rows, -1)
        if design.shape[-1] != len(weights):
            raise ValueError(
                f"This {type(self).__name__} needs one value of `y` a row, and {len(weights)} "
                f'column(s) in inputs["{name}"]; got {design.shape[-1]} (none counts as 1).'
            )
        return linalg.matmul(design, weights)


class PoissonMixed(MixedModel):
    """A mixed model for Poisson counts, with a log link.

    The model is::

        aᵢ ~ N(0, Σ)
        yᵢⱼ ~ Poisson(exp(xᵢⱼ·b + zᵢⱼ·aᵢ + offsetᵢⱼ))

    The data are a `smcjax.Panel`, in which j counts the rows of group i. Its `inputs` are the
    matrix of the x, or a dict with any of "covariates" (x), "effects" (z) and "offset". An absent x
    or z is an intercept.

    Args:
        coefficients: the fixed effects b.
        covariance: Σ, the covariance matrix of the random effects, or their variance if there is
            only one.
    """

    def response(self, predictor: Array, inputs: Mapping[str, Array]) -> Law:
        return LogPoisson(predictor)


class BinomialMixed(MixedModel):
    """A mixed model for binomial counts, with a logit link.

    The model is::

        aᵢ ~ N(0, Σ)
        yᵢⱼ ~ Binomial(trialsᵢⱼ, pᵢⱼ),  logit pᵢⱼ = xᵢⱼ·b + zᵢⱼ·aᵢ + offsetᵢⱼ

    The data are a `smcjax.Panel`, in which j counts the rows of group i. Its `inputs` are the
    matrix of the x, or a dict with any of "covariates" (x), "effects" (z) and "offset". An absent x
    or z is an intercept. The dict may also hold "trials"; without it each row has one trial.

    Args:
        coefficients: the fixed effects b.
        covariance: Σ, the covariance matrix of the random effects, or their variance if there is
            only one.
    """

    extra_inputs: ClassVar[tuple[str, ...]] = ("trials",)

    def response(self, predictor: Array, inputs: Mapping[str, Array]) -> Law:
        return LogitBinomial(inputs.get("trials", jnp.ones_like(predictor)), predictor)


class NegativeBinomialMixed(MixedModel):
    """A mixed model for negative binomial counts, with a log link.

    The model is::

        aᵢ ~ N(0, Σ)
        yᵢⱼ has the mean m = exp(xᵢⱼ·b + zᵢⱼ·aᵢ + offsetᵢⱼ) and the variance m + m² / concentration

    The data are a `smcjax.Panel`, in which j counts the rows of group i. Its `inputs` are the
    matrix of the x, or a dict with any of "covariates" (x), "effects" (z) and "offset". An absent x
    or z is an intercept.

    Args:
        coefficients: the fixed effects b.
        covariance: Σ, the covariance matrix of the random effects, or their variance if there is
            only one.
        concentration: a positive number. The larger it is, the nearer the counts are to Poisson.
    """

    concentration: Float[Array, ""] = parameter(constraints.positive)

    def response(self, predictor: Array, inputs: Mapping[str, Array]) -> Law:
        return LogNegativeBinomial(predictor, self.concentration)
