"""The Kalman filter for linear Gaussian models."""

import functools
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from smcjax.analysis.diffuse import n_diffuse
from smcjax.analysis.reparameterisation import in_linear_form
from smcjax.analysis.structure import structure
from smcjax.core.method import FilterRequest, Key, Method, OneStep, SmoothRequest
from smcjax.core.model import Model
from smcjax.core.results import Estimate, FilterResult, SmoothResult
from smcjax.core.status import Code, Status
from smcjax.core.trees import detach, differentiated_as, select
from smcjax.gaussian.kalman import ExtendedKalman, Laws
from smcjax.gaussian.linear import forms
from smcjax.gaussian.linear.forms import Form
from smcjax.gaussian.linear.system import System
from smcjax.gaussian.summaries import check_request, gaussian_fields
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state
from smcjax.runtime.numerics import linalg
from smcjax.validation.visited_laws import Visits, check_arguments

# With no more states and series than this together, square roots give the moments as fast.
_TINY = 4
_FEW_SERIES = 24


class Kalman(ExtendedKalman):
    """The exact filter, smoother and simulation smoother for linear Gaussian models.

    The likelihood of this filter (Kalman, 1960) is exact. It needs a key only to draw paths, and it
    runs online. Any noise may be singular, and the initial law may be `Diffuse`.

    It works with covariances, at a cost that is linear in the number of series if their noises are
    independent, as in `Normal(loadings @ x, scales)`. Where that would lose digits it works with
    square roots instead. The cost of a gradient does not grow with the number of parameters.

    The laws may be transforms of Gaussians, such as `LogNormal`, if the model is linear in their
    base coordinates. Results are then in the model's own coordinates, and have no `covariance`.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.LocalLevel(0.5, 1.0, initial_variance=1.0)
        >>> y = [0.5, 0.9, 0.2]
        >>> value = sj.log_likelihood(model, y, sj.Kalman())
        >>> print(f"{value:.2f}")
        -4.00
    """

    unbiased: ClassVar[bool] = True
    _takes_padding: ClassVar[bool] = True

    def _in_own_form(self, model: Model, data: Data) -> tuple[Model, Data, Array | float]:
        if (found := in_linear_form(model, data)) is None:
            self.check(model, data)
        return found or (model, data, 0.0)

    def _one_step_predictions(self, model: Model, data: Data, key: Key) -> OneStep | None:
        # The moments of a transformed model's observations have no such formula.
        linear = structure(model, data).linear_gaussian
        return super()._one_step_predictions(model, data, key) if linear else None

    def check(self, model: Model, data: Data) -> None:
        if not structure(model, data).linear_gaussian:
            needs = "Gaussian laws with means affine in the state, and noise that is free of it"
            raise self.refuse(model, needs)

    def _forms(self, verb: str) -> tuple[Form, ...]:
        """Those to try, in order. Given the start, a filter's moments are not the wanted ones."""
        return tuple(form for form in Form if (verb, form) != ("filter", Form.START_APART))

    def _attempts(self, verb: str, n_series: int) -> tuple[Method, ...]:
        attempts = _in_each_form(verb) if type(self) is Kalman else ()
        # A search may take a noise to 0, and would then have to compile a second form.
        return attempts[1:] if verb == "fit" and n_series <= _FEW_SERIES else attempts

    def log_likelihood(self, model: Model, data: Data, key: Key) -> Estimate:
        if len(data) == 1:
            return super().log_likelihood(model, data, key)
        model, data, log_jacobians = self._in_own_form(model, data)
        estimate = forms.log_likelihood(System.of(model, data), forms=self._forms("log_likelihood"))
        return _completed(estimate, model, data, log_jacobians)

    def filter(self, model: Model, data: Data, key: Key, request: FilterRequest) -> FilterResult:
        if _is_tiny(model, data) or n_diffuse(model, data[0].step):
            return super().filter(model, data, key, request)
        model, data, log_jacobians = self._in_own_form(model, data)
        check_request(self, model, data, request)
        estimate, mean, covariance, _ = self._laws(model, data, log_jacobians, "filter")
        fields = gaussian_fields(model, data, mean, covariance, request)
        return FilterResult(estimate.log_likelihood, estimate.status, **fields)

    def smooth(self, model: Model, data: Data, key: Key, request: SmoothRequest) -> SmoothResult:
        if _is_tiny(model, data) or request.n_paths:
            return super().smooth(model, data, key, request)
        model, data, log_jacobians = self._in_own_form(model, data)
        return self._laws(model, data, log_jacobians, "smooth").as_smooth_result(
            model, data, request
        )

    def _laws(self, model: Model, data: Data, log_jacobians: Array | float, verb: str) -> Laws:
        """Their derivatives are those of the square roots."""
        given = model, data, log_jacobians
        constants = detach(given)

        def attempt(form: Form) -> Laws:
            if form is Form.SQUARE_ROOT:
                return _by_square_roots(*constants, verb)
            system = System.of(*constants[:2])
            estimate, mean, covariance = (
                forms.filtered_moments(system)
                if verb == "filter"
                else forms.smoothed_moments(system, form)
            )
            undetermined = jnp.zeros(mean.shape, bool) if system.flat.size else None
            return Laws(_completed(estimate, *constants), mean, covariance, undetermined)

        reals, rest = eqx.partition(
            forms.first_precise(self._forms(verb), attempt), eqx.is_inexact_array
        )
        return eqx.combine(differentiated_as(reals, _reals_by_square_roots, *given, verb), rest)


class _InOneForm(Kalman):
    """If the form loses digits, the status is `PRECISION_LOST` and the numbers are as computed."""

    form: Form = eqx.field(static=True)

    _takes_padding: ClassVar[bool] = True

    @property
    def _name(self) -> str:
        return Kalman.__name__

    def _forms(self, verb: str) -> tuple[Form, ...]:
        return (self.form,)


@functools.cache
def _in_each_form(verb: str) -> tuple[Method, ...]:
    return tuple(map(_InOneForm, Kalman()._forms(verb)))


def _is_tiny(model: Model, data: Data) -> bool:
    n_states = sum(leaf.size for leaf in jax.tree.leaves(example_state(model, data[0].step)))
    return len(data) == 1 or n_states + data.y[0].size <= _TINY


def _completed(
    estimate: Estimate, model: Model, data: Data, log_jacobians: Array | float
) -> Estimate:
    """With the observations' change of coordinates, and the check of the laws' arguments."""
    terms = jnp.broadcast_to(log_jacobians, len(data))
    status = estimate.status.merge(Status.of_increments(terms))
    status = status.renumbered(lambda row: jnp.where(row < 0, row, row + data.step.index[0]))
    # No argument but the mean depends on the state, so any states will do.
    origin = example_state(model, data[0].step)
    visits = Visits.along(jnp.zeros((len(data), *origin.shape)))
    status = status.after_audit(check_arguments(model, data, visits))
    status = select(estimate.status.code == Code.PRECISION_LOST, estimate.status, status)
    return Estimate(status.settle(estimate.log_likelihood + terms.sum()), status)


def _by_square_roots(model: Model, data: Data, log_jacobians: Array | float, verb: str) -> Laws:
    run = Kalman()._run(model, data, None, log_jacobians)
    if verb == "smooth":
        return run.smoothed()
    return Laws(run.estimate, run.beliefs.mean, jax.vmap(linalg.gram)(run.beliefs.factor))


def _reals_by_square_roots(
    model: Model, data: Data, log_jacobians: Array | float, verb: str
) -> Laws:
    return eqx.filter(_by_square_roots(model, data, log_jacobians, verb), eqx.is_inexact_array)
