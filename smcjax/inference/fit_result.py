"""What `fit` returns."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from smcjax.core.model import Model
from smcjax.core.status import Code, Status, is_collapse, is_faulty_law
from smcjax.core.trees import is_traced
from smcjax.inference.coordinates import Coordinates
from smcjax.inference.iterated import Traces
from smcjax.inference.survey import Level, Summit
from smcjax.inference.tables import entries, format_table
from smcjax.inference.target import Position
from smcjax.runtime import linalg
from smcjax.runtime.host import matmul
from smcjax.runtime.programs import brief_program

_VERDICTS = (
    "Converged.",
    "Not converged: the log-likelihood is not finite. See `status`, and try another start.",
    "Not converged: the curvature is not that of a strict maximum. A parameter may be "
    "unidentified; fix it, give it a prior, or allow more steps.",
    "Not converged: the gradient is not yet zero. Allow more steps, or fit again from here.",
    "Not converged: the Monte Carlo error is over a quarter of a standard error. "
    "Use more particles.",
    "Convergence was not checked, since no standard errors were computed.",
    "No maximum inside the constraints. The best fit is on their edge, as when a variance is 0, "
    "and the estimates can be used.",
    "Not converged: the likelihood cannot be trusted.",
    "Not converged: the search was still climbing at `max_steps`. Allow more steps.",
)
_UNCHECKED, _AT_BOUND, _UNTRUSTED, _CUT_SHORT = 5, 6, 7, 8


class FitResult(eqx.Module):
    """A fitted model with its standard errors, as `fit` returns it. Print it for a table.

    The dicts hold the free parameters by name, each in its own shape.

    Attributes:
        model: the model with the estimates in place, which any verb takes.
        estimates: a dict of the estimated values.
        standard_errors: a dict of the standard errors, from the observed information. They are NaN
            unless the point is a strict maximum.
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
    _entry_names: Any = eqx.field(static=True, default=())

    @property
    def method(self) -> str:
        """The method that ran, in words."""
        return self.algorithm.rpartition(" by ")[0]

    @property
    def aic(self) -> Float[Array, ""]:
        """Akaike's information criterion, `2 * n_parameters - 2 * log_likelihood`."""
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def _cut_short(self) -> bool:
        return int(self._verdict) == _CUT_SHORT

    @property
    def message(self) -> str:
        """Whether the fit converged; if not, why, and what to try."""
        verdict, told = int(self._verdict), [_VERDICTS[int(self._verdict)]]
        names = ", ".join(
            f"`{name}`" for name, held in entries(self.at_bound, self._entry_names).items() if held
        )
        if names and verdict != _UNTRUSTED:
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
            "std. error": self.standard_errors,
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


@brief_program
def assemble(
    coordinates: Coordinates,
    position: Position,
    level: Level,
    summit: Summit | None,
    held: Bool[Array, " size"] | None,
    n_steps: Int[Array, ""],
    cut_short: Bool[Array, ""],
    algorithm: str,
) -> FitResult:
    """Carry the errors to the constrained parameters by the delta method."""
    estimates = coordinates.values(position)
    flat, unflatten = ravel_pytree(estimates)
    errors = noise = jnp.full_like(flat, jnp.nan)
    covariance, bound = None, jnp.zeros(len(flat), bool)
    verdict = jnp.where(cut_short, _CUT_SHORT, _UNCHECKED)
    if summit is not None and held is not None:
        slopes = jax.vmap(jax.jacfwd(coordinates.flat_values))(jnp.stack([position, 0 * position]))
        # At a bound the slope itself may have rounded to zero.
        bound = ((slopes != 0) & held[None, None]).any(axis=(0, 2))
        # A coordinate of a simplex moves several shares, but takes only some of them to 0 or 1.
        reach = jnp.where(held[None], jnp.abs(slopes[0]), 0).sum(axis=1)
        bound &= ~(coordinates.are_shares() & (jnp.minimum(flat, 1 - flat) > 2 * reach + 1e-5))
        jacobian = jnp.where(summit.definite & ~bound[:, None], slopes[0], jnp.nan)
        covariance = linalg.gram(matmul(jacobian, summit.root))
        errors = jnp.sqrt(jnp.diagonal(covariance))
        noise = jnp.sqrt(jnp.diagonal(matmul(matmul(jacobian, summit.step_noise), jacobian.T)))
        faults = [~summit.definite, ~summit.settled, ~summit.precise, held.any()]
        verdict = jnp.select(faults, [2, 3, 4, _AT_BOUND], 0)
    code = level.status.code
    to_blame = (code == Code.SEVERAL_MODES) & (verdict != 0) & (summit is not None)
    verdict = jnp.where(is_collapse(code) | is_faulty_law(code) | to_blame, _UNTRUSTED, verdict)
    verdict = jnp.where(jnp.isfinite(level.log_likelihood), verdict, 1)
    return FitResult(
        model=coordinates.model(position),
        log_likelihood=level.log_likelihood,
        standard_errors=unflatten(errors),
        converged=verdict == 0,
        estimates=estimates,
        monte_carlo_errors=unflatten(noise),
        log_likelihood_error=level.error,
        covariance=covariance,
        n_steps=jnp.maximum(n_steps, 0),
        status=level.status,
        _verdict=verdict,
        n_parameters=len(position),
        algorithm=algorithm,
        at_bound=jax.tree.map(lambda entry: entry > 0, unflatten(bound.astype(flat.dtype))),
    )
