"""The vector autoregression."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, PyTree
from numpyro.distributions import constraints

from smcjax.core.model import Law, Model, Step
from smcjax.core.parameters import parameter
from smcjax.data.options import check_count
from smcjax.data.reading import Series
from smcjax.distributions.normal import SingularNormal
from smcjax.distributions.stable import shrunk_into, stable
from smcjax.distributions.stationary import Stationary, companion
from smcjax.models.starts import (
    as_names,
    covariate_table,
    covariates_of,
    filled,
    lagged,
    left_out,
    regression,
    typical_size,
)
from smcjax.runtime.compile.programs import brief_program
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul

Matrices = Float[Array, "order k k"]


class VAR(Model):
    """A stable vector autoregression of k series, which starts from its stationary law.

    With zₜ the covariates, the model is::

        yₜ = mean + coefficients zₜ + uₜ
        uₜ = ar[0] uₜ₋₁ + ar[1] uₜ₋₂ + … + N(0, cov)

    The likelihood is exact: it counts the first rows too, and any value may be missing. A parameter
    that is left out takes its least-squares value from the data of each call, which is meant as a
    start for `fit`. Use `fitted.model` for anything else.

    Args:
        order: the number of lags.
        constant: whether there is a `mean`.
        observation_names: the columns of `y` to take. By default they are all of them.
        input_names: the columns of `inputs` to take as covariates. By default they are all of them.
        ar: a matrix for each lag, (order, k, k), whose row i is the equation of series i. `fit`
            keeps them stable.
        cov: the covariance of the innovations, (k, k).
        mean: that of the series, apart from the covariates.
        coefficients: those of the covariates, with a row for each series.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.VAR(ar=[[0.5, 0.25], [0.0, 0.5]], cov=[[1, 0], [0, 4]], mean=[0, 0])
        >>> model.impulse_responses(2)[:, 0, 1].tolist()  # of series 0 to a shock in series 1
        [0.0, 0.5, 0.5]
    """

    order: int = eqx.field(static=True, default=1)
    _: dataclasses.KW_ONLY
    constant: bool = eqx.field(static=True, default=True)
    observation_names: tuple[str, ...] = eqx.field(static=True, default=(), converter=as_names)
    input_names: tuple[str, ...] | None = eqx.field(static=True, default=None, converter=as_names)
    ar: Matrices | None = parameter(stable, default=None)
    cov: Float[Array, "k k"] | None = parameter(constraints.positive_definite, default=None)
    mean: Float[Array, " k"] | None = parameter(default=None)
    coefficients: Float[Array, "k c"] | None = parameter(default=None)

    def __post_init__(self) -> None:
        check_count("order", self.order)
        self.ar = lag_matrices(self.ar, self.order)
        if self.mean is not None and not self.constant:
            raise ValueError("A `mean` was given with constant=False. Leave one of them out.")

    @property
    def intercept(self) -> Float[Array, " k"]:
        """The constant of the equations when they are written in y, (I - Σ ar) mean."""
        ar = self._known("ar")
        mean = self._known("mean") if self.constant else jnp.zeros(ar.shape[1])
        return mean - matmul(ar.sum(axis=0), mean)

    def impulse_responses(
        self, horizon: int, *, orthogonal: bool = True
    ) -> Float[Array, "step k k"]:
        """Compute how each series responds to a shock in each, at steps 0 to `horizon` after it.

        Args:
            horizon: the last step.
            orthogonal: whether the shocks are independent and of one standard deviation, by the
                Cholesky factor of `cov`, so that no series moves an earlier one at once. Otherwise
                a shock is 1 in one innovation.

        Returns:
            An array whose entry [h, i, j] is the response of series i to shock j after h steps.
        """
        check_count("horizon", horizon, minimum=0)
        matrix, k = companion(ar := self._known("ar")), ar.shape[1]
        shocks = linalg.cholesky(self._known("cov")) if orthogonal else jnp.eye(k)
        first = jnp.pad(shocks, ((0, len(matrix) - k), (0, 0)))
        return jax.lax.scan(lambda x, _: (matmul(matrix, x), x[:k]), first, length=horizon + 1)[1]

    def initial(self, step: Step) -> Law:
        matrix, cov = companion(self._known("ar")), self._known("cov")
        return Stationary(matrix, jnp.pad(cov, (0, len(matrix) - len(cov))))

    def transition(self, x: Float[Array, " d"], step: Step) -> Law:
        root = linalg.cholesky(self._known("cov"))
        noise = jnp.pad(root, ((0, len(x) - len(root)), (0, 0)))
        return SingularNormal(moved_lags(self._known("ar"), x), noise)

    def observation(self, x: Float[Array, " d"], step: Step) -> Law:
        signal = x[: len(x) // self.order] + (0 if self.mean is None else self.mean)
        if self.coefficients is not None:
            signal += matmul(self.coefficients, covariates_of(self, step.inputs, self.coefficients))
        return dist.Normal(signal, 0.0, validate_args=False)

    def _known(self, name: str) -> Array:
        left_out(self, [name], None)
        return getattr(self, name)

    def _for_data(self, series: Series | None) -> "VAR":
        names = left_out(self, ["ar", "cov", *["mean"] * self.constant], series)
        model = _started(self, series.y, series.inputs, names) if names and series else self
        k = len(model._known("cov"))
        shapes = {"ar": (self.order, k, k), "cov": (k, k), "mean": (k,)}
        shapes["coefficients"] = (k, *getattr(model.coefficients, "shape", ())[-1:])
        check_shapes(model, shapes)
        return model


def lag_matrices(given: Array | None, order: int) -> Matrices | None:
    """With an axis of lags, which one matrix or number may lack."""
    if given is None:
        return None
    matrices = jnp.asarray(given, float)
    matrices = matrices.reshape(-1, 1, 1) if matrices.ndim < 2 else matrices
    matrices = matrices[None] if matrices.ndim == 2 else matrices
    if matrices.shape != (order, matrices.shape[1], matrices.shape[1]):
        raise ValueError(
            f"`ar` must hold a square matrix for each of {order} lags, got shape {matrices.shape}."
        )
    return matrices


def check_shapes(model: Model, shapes: dict[str, tuple[int, ...]]) -> None:
    """Raise unless each of these fields is None or has its shape."""
    for name, shape in shapes.items():
        if (value := getattr(model, name)) is not None and value.shape != shape:
            raise ValueError(f"`{name}` must have shape {shape} here, got {value.shape}.")


def moved_lags(ar: Matrices, x: Float[Array, " d"]) -> Float[Array, " d"]:
    """The mean of (uₜ, uₜ₋₁, …) given them a step before. There may be more lags than matrices."""
    order, k, _ = ar.shape
    return jnp.append(matmul(companion(ar)[:k], x[: order * k]), x[:-k])


def autoregression(table: Float[Array, "time k"], order: int) -> tuple[Matrices, Array]:
    """Stable matrices by least squares, and the innovations' covariance, for centred series."""
    n_rows, k = table.shape
    past = lagged(table, np.arange(order) + 1).reshape(n_rows, -1)
    # With too few complete rows, as with mixed frequencies, a missing lag counts as its mean.
    enough = jnp.isfinite(past + table.sum(axis=1, keepdims=True)).all(axis=1).sum() > 4 * k * order
    past = jnp.where(enough, past, jnp.nan_to_num(past))
    slopes, errors = jax.lax.map(lambda column: regression(past, column), table.T)
    sizes = typical_size(errors.T, typical_size(table))
    scores = jnp.nan_to_num(errors / sizes[:, None])
    correlation = jnp.where(jnp.eye(k, dtype=bool), 1, 0.99 * linalg.gram(scores) / n_rows)
    ar = shrunk_into(stable, slopes.reshape(k, order, k).transpose(1, 0, 2))
    return ar, correlation * jnp.outer(sizes, sizes)


@brief_program
def _started(model: VAR, y: Array, inputs: PyTree, names: tuple[str, ...]) -> VAR:
    first = int(model.constant)
    design = jnp.hstack([jnp.ones((len(y), first)), covariate_table(inputs, len(y))])
    slopes, errors = jax.lax.map(lambda column: regression(design, column), y.reshape(len(y), -1).T)
    ar, cov = autoregression(errors.T, model.order)
    found = {"ar": ar, "cov": cov, "coefficients": slopes[:, first:]}
    return filled(model, found | {"mean": slopes[:, :first].ravel()}, names)
