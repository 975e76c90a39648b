"""What `fit` returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from smcjax.core.method import Method
from smcjax.core.model import Model
from smcjax.core.parameters import with_values
from smcjax.core.status import Code, Status, is_collapse, is_faulty_law
from smcjax.core.trees import is_traced
from smcjax.data.options import check_function
from smcjax.inference.arrays import Count, Flag, Mask, Matrix, Position
from smcjax.inference.coordinates import Coordinates
from smcjax.inference.curvature import Optimum, PooledEstimate
from smcjax.inference.if2.iterated import Traces
from smcjax.inference.objective import Objective
from smcjax.inference.tables import entries, format_table
from smcjax.runtime.compile.programs import brief_program
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.host import NO, matmul
from smcjax.verbs.labels import EntryNames

_VERDICTS = (
    "Converged.",
    "Not converged: the log-likelihood is not finite. See `status`, and try another start.",
    "Not converged: the curvature is not that of a strict maximum. A parameter may be "
    "unidentified; fix it, give it a prior, or allow more steps.",
    "Not converged: the gradient is not yet zero. Allow more steps, or fit again from here.",
    "Not converged: the Monte Carlo error is over a quarter of a standard error. "
    "Use more particles.",
    "Convergence was not checked, since no standard errors were computed.",
    "No maximum inside the constraints. The best fit is on their boundary, as when a variance is "
    "0, and the estimates can be used.",
    "Not converged: the likelihood cannot be trusted.",
    "Not converged: the search was still improving at `max_steps`. Allow more steps.",
    "Not converged: the likelihood is unbounded, so these estimates mean nothing. That happens "
    "when the model can fit some rows exactly, as repeated values allow. Give the parameter a "
    "prior or a bound, or fit again from another start.",
)
_UNCHECKED, _AT_BOUND, _UNTRUSTED, _CUT_SHORT, _UNBOUNDED = 5, 6, 7, 8, 9
_MOST_NAMED = 8
# No search in more parameters than these measures a Hessian unasked, or finds one unbounded.
_MOST_DENSE = 100


class Derived(NamedTuple):
    """A function of the parameters at their estimates, as `FitResult.derived` returns it.

    Attributes:
        estimate: the function's value at the fitted model.
        standard_error: its standard error by the delta method, in the same shape.
    """

    estimate: PyTree
    standard_error: PyTree


class FitResult(eqx.Module):
    """A fitted model with its standard errors, as `fit` returns it. Print it for a table.

    The dicts hold the free parameters by name, each in its own shape.

    Attributes:
        model: the model with the estimates in place, which any verb takes.
        estimates: a dict of the estimated values.
        standard_errors: a dict of the standard errors, from the observed information unless robust
            ones were asked for. They are NaN unless the point is a strict maximum.
        monte_carlo_errors: a dict of the standard deviations of the estimates from one key to
            another.
        at_bound: a dict that tells which entries are at a bound of their constraint. They have no
            standard error, and those of the others are computed with these held there.
        covariance: the covariance matrix of the estimates, (entry, entry), flattened in the order
            of their sorted names. It is None if no standard errors were computed.
        log_likelihood: the log-likelihood at the fitted model, a scalar. It comes from fresh random
            numbers, and includes no prior.
        log_likelihood_error: the Monte Carlo standard error of `log_likelihood`, a scalar.
        converged: whether the point is a strict maximum, found to well within a standard error. If
            it is not, `message` tells why.
        status: the `Status` of the likelihood at the fitted model.
        n_steps: how many steps the optimiser took.
        n_parameters: how many free numbers were estimated.
        algorithm: the method and the optimiser, in words.
        traces: the course of each search after iterated filtering, for `smcjax.plot.traces`.
            Otherwise it is None.
    """

    model: Model
    log_likelihood: Float[Array, ""]
    standard_errors: dict[str, PyTree]
    converged: Bool[Array, ""]
    estimates: dict[str, PyTree]
    monte_carlo_errors: dict[str, PyTree]
    log_likelihood_error: Float[Array, ""]
    covariance: Float[Array, "entry entry"] | None
    n_steps: Int[Array, ""]
    status: Status
    _verdict: Int[Array, ""]
    n_parameters: int = eqx.field(static=True)
    algorithm: str = eqx.field(static=True)
    at_bound: dict[str, PyTree] = eqx.field(default_factory=dict)
    traces: Traces | None = None
    _entry_names: EntryNames = eqx.field(static=True, default=())
    # A factor of `covariance`, with zeros for the entries at a bound.
    _factor: Float[Array, "entry size"] | None = None
    _robust: bool = eqx.field(static=True, default=False)

    @property
    def method(self) -> str:
        """The method that ran, in words."""
        return self.algorithm.rpartition(" by ")[0]

    @property
    def aic(self) -> Float[Array, ""]:
        """Akaike's information criterion, `2 * n_parameters - 2 * log_likelihood`."""
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def _went_wrong(self) -> bool:
        """In a way that shows even without standard errors."""
        return int(self._verdict) in (_CUT_SHORT, _UNBOUNDED)

    def derived(self, function: Callable[[Any], PyTree]) -> Derived:
        """Estimate any function of the parameters, with a standard error by the delta method.

        Parameters that are fixed or at a bound count as known.

        Args:
            function: a differentiable function from the model to an array, or a pytree of them.

        Returns:
            The pair `(estimate, standard_error)`, each shaped like the function's result.

        Example:
            >>> import smcjax as sj
            >>> y = [1.2, -1.4, 1.9, 2.8, -0.1, 3.9, 1.2, 4.6]
            >>> model = sj.models.LocalLevel(1.0, 1.0, initial_variance=1.0)
            >>> fitted = sj.fit(model, y, fixed=["state_variance"])
            >>> sd, error = fitted.derived(lambda model: model.observation_variance**0.5)
            >>> print(f"{sd:.1f} ± {error:.1f}")
            1.7 ± 0.5
        """
        check_function("function", function, "the model")
        if self._factor is None:
            raise ValueError("This fit has no standard errors. Fit with standard_errors=True.")
        flat, unflatten = ravel_pytree(self.estimates)

        def at(values: Array) -> PyTree:
            found = function(with_values(self.model, unflatten(values)))
            return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), found)

        slopes = jax.vmap(lambda column: jax.jvp(at, (flat,), (column,))[1])(self._factor.T)
        return Derived(at(flat), jax.tree.map(lambda s: jnp.linalg.norm(s, axis=0), slopes))

    @property
    def message(self) -> str:
        """Whether the fit converged; if not, why, and what to try."""
        verdict, told = int(self._verdict), [_VERDICTS[int(self._verdict)]]
        held = [f"`{name}`" for name, at in entries(self.at_bound, self._entry_names).items() if at]
        names = ", ".join(held[:_MOST_NAMED])
        names += f" and {len(held) - _MOST_NAMED} more" * (len(held) > _MOST_NAMED)
        if verdict == _UNBOUNDED:
            told.append(f"It rises without end as {names} nears its bound.")
        elif names and verdict != _UNTRUSTED:
            told.append(
                f"{names}: at its bound, where it has no standard error; those of the others are "
                "for it held there. For an interval, use smcjax.profile with maximise=True."
            )
        if not self.status.ok:
            told.append(self.status.message)
        return " ".join(told)

    def summary(self) -> str:
        """Return the table of estimates and errors, and the verdict on convergence, as text."""
        columns = {
            "estimate": self.estimates,
            "robust s.e." if self._robust else "std. error": self.standard_errors,
            "MC error": self.monte_carlo_errors,
        }
        return (
            f"{type(self.model).__name__}: {self.algorithm}, {self.n_steps} steps\n"
            f"{format_table(columns, self._entry_names)}\n"
            f"log-likelihood {self.log_likelihood:.3f} ± {self.log_likelihood_error:.3f}, "
            f"AIC {self.aic:.2f}\n{self.message}"
        )

    def __str__(self) -> str:
        return repr(self) if is_traced(self) or self.converged.ndim else self.summary()


class Solution(NamedTuple):
    """Where a strategy ended, and what it has measured there.

    Attributes:
        method: what is to report the likelihood. `searched` is the form that the search ran.
        held: which coordinates are at a bound. Along the `unbounded` ones there is no maximum.
        objective: the one whose curvature was measured.
        robust_root: a root of the sandwich covariance.
    """

    position: Position
    method: Method
    searched: Method
    optimiser: str
    n_steps: Count
    cut_short: Flag = NO
    pooled: PooledEstimate | None = None
    optimum: Optimum | None = None
    held: Mask | None = None
    traces: Traces | None = None
    unbounded: Mask | None = None
    objective: Objective | None = None
    robust_root: Matrix | None = None


@brief_program
def assemble(
    coordinates: Coordinates, found: Solution, pooled: PooledEstimate, algorithm: str
) -> FitResult:
    """Carry the errors to the constrained parameters by the delta method."""
    position, optimum, held = found.position, found.optimum, found.held
    estimates = coordinates.values(position)
    flat, unflatten = ravel_pytree(estimates)
    errors = noise = jnp.full_like(flat, jnp.nan)
    covariance = factor = None
    verdict = jnp.where(found.cut_short, _CUT_SHORT, _UNCHECKED)
    none = jnp.zeros(len(position), bool)
    unbounded = none if found.unbounded is None else found.unbounded
    held = jnp.where(unbounded.any(), unbounded, none if held is None else held)
    bound = jnp.zeros(len(flat), bool)
    if optimum is not None or len(position) <= _MOST_DENSE:
        jacobians = jax.vmap(jax.jacfwd(coordinates.flat_values))(
            jnp.stack([position, 0 * position])
        )
        # At a bound the derivative itself may have rounded to zero.
        bound = ((jacobians != 0) & held[None, None]).any(axis=(0, 2))
        # A coordinate of a simplex moves several shares, but takes only some of them to 0 or 1.
        distance = jnp.where(held[None], jnp.abs(jacobians[0]), 0).sum(axis=1)
        bound &= ~(coordinates.are_shares() & (jnp.minimum(flat, 1 - flat) > 2 * distance + 1e-5))
    if optimum is not None:
        definite = optimum.definite & ~unbounded.any()
        jacobian = jnp.where(definite & ~bound[:, None], jacobians[0], jnp.nan)
        factor = matmul(jacobian, optimum.root if found.robust_root is None else found.robust_root)
        covariance, factor = linalg.gram(factor), jnp.where(bound[:, None] & definite, 0, factor)
        errors = jnp.sqrt(jnp.diagonal(covariance))
        noise = jnp.sqrt(jnp.diagonal(matmul(matmul(jacobian, optimum.step_noise), jacobian.T)))
        faults = [~optimum.definite, ~optimum.settled, ~optimum.precise, held.any()]
        verdict = jnp.select(faults, [2, 3, 4, _AT_BOUND], 0)
    code = pooled.status.code
    to_blame = (code == Code.SEVERAL_MODES) & (verdict != 0) & (optimum is not None)
    verdict = jnp.where(is_collapse(code) | is_faulty_law(code) | to_blame, _UNTRUSTED, verdict)
    verdict = jnp.where(unbounded.any(), _UNBOUNDED, verdict)
    verdict = jnp.where(jnp.isfinite(pooled.log_likelihood), verdict, 1)
    return FitResult(
        model=coordinates.model(position),
        log_likelihood=pooled.log_likelihood,
        standard_errors=unflatten(errors),
        converged=verdict == 0,
        estimates=estimates,
        monte_carlo_errors=unflatten(noise),
        log_likelihood_error=pooled.error,
        covariance=covariance,
        n_steps=jnp.maximum(found.n_steps, 0),
        status=pooled.status,
        _verdict=verdict,
        n_parameters=len(position),
        algorithm=algorithm,
        at_bound=jax.tree.map(lambda entry: entry > 0, unflatten(bound.astype(flat.dtype))),
        traces=found.traces,
        _factor=factor,
        _robust=found.robust_root is not None,
    )
