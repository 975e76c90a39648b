"""The one-pass Laplace twist (Olsen, 2022, section 6.4 and algorithm 11)."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from smcjax.core.model import Model
from smcjax.core.status import Code, Status
from smcjax.core.trees import all_finite, detach, zero_unless
from smcjax.data.options import check_choice
from smcjax.gaussian.forward import forward_sites
from smcjax.gaussian.mode import Landscape
from smcjax.gaussian.quadratic import Vector, expand
from smcjax.laws.rows import Data
from smcjax.laws.structure import structure
from smcjax.runtime import linalg
from smcjax.twisting.twist import Twist
from smcjax.twisting.twisted import Twisted

_NEWTON_STEPS = 30
_TOLERANCE = 1e-3


class LaplaceTwisted(Twisted):
    """Expand each log observation density to second order, and pass backwards once.

    There is no pilot run. The other options are those of `Twisted`, with `refine` off.

    Args:
        expand_at: "posterior", the joint posterior mode of the states, or "observation", the mode
            of each p(yₜ | x) alone as in the paper. Where that mode does not exist, as for a count
            of 0, the filtered mode takes its place.
    """

    _: dataclasses.KW_ONLY
    expand_at: str = eqx.field(static=True, default="posterior")
    refine: bool = eqx.field(static=True, default=False)

    @property
    def _takes_diffuse(self) -> bool:  # type: ignore[override]
        return not self.defensive and self.expand_at == "posterior"

    def __check_init__(self) -> None:
        check_choice("expand_at", self.expand_at, ("posterior", "observation"))
        if self.cautious and self.expand_at == "observation":
            raise ValueError('`cautious` probes the posterior mode. Use expand_at="posterior".')

    def twist_for(self, model: Model, data: Data) -> Twist:
        own = self.expand_at == "observation" and self.twist is None
        model = self._restated(model, data)
        if not (own and structure(model, data).gaussian_states):
            return super().twist_for(model, data)
        landscape = detach(Landscape(model, data))
        filtered, _ = forward_sites(model, data)
        centre = jax.vmap(_observation_mode, (None, 0, 0))(landscape, landscape.data, filtered)
        expansion = landscape.expand(landscape.through(centre), clip=True)
        fitted = (centre, expansion.posterior().psi, expansion.sites)
        active = all_finite(fitted)
        centre, psi, sites = zero_unless(active, fitted)
        status = Status.when(~active, Code.NOT_CONVERGED)
        status = status.doubting(not landscape.form.linear_gaussian)
        return Twist(centre, psi, sites, active, status)


def _observation_mode(landscape: Landscape, row: Data, start: Vector) -> Vector:
    """Newton's method from `start`, which is also the answer if there is no strict maximum."""

    def step(x: Vector, _: None) -> tuple[Vector, Array]:
        site = expand(lambda state: landscape.log_observation(state, row), x)[1]
        root = linalg.cholesky(site.curvature)
        change = linalg.solve_lower(root, linalg.solve_lower(root, site.slope), transpose=True)
        # From the flat side of an exponential a full step overshoots; half a step may not.
        trials = x[None] + 0.5 ** jnp.arange(20)[:, None] * change[None]
        heights = jax.vmap(landscape.log_observation, (0, None))(trials, row)
        return trials[jnp.argmax(jnp.nan_to_num(heights, nan=-jnp.inf))], change

    mode, changes = jax.lax.scan(step, start, length=_NEWTON_STEPS)
    return jnp.where((jnp.abs(changes[-1]) <= _TOLERANCE * (1 + jnp.abs(mode))).all(), mode, start)
