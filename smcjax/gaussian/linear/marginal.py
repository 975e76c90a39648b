"""What turns the diffuse likelihood into the marginal one (Francke, Koopman and de Vos, 2010).

The diffuse likelihood integrates over flat entries δ. It can be raised without end by parameters
that weaken δ's effect X on the data, such as a cycle's period. Adding ½ log |XᵀX| undoes that.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax.analysis.diffuse import n_diffuse
from smcjax.analysis.reparameterisation import in_linear_form
from smcjax.core.model import Model
from smcjax.gaussian.linear.system import Row, System, at
from smcjax.laws.rows import Data
from smcjax.runtime.numerics import linalg


def log_volume(model: Model, data: Data) -> Float[Array, ""]:
    """½ log |XᵀX|; or 0 unless the start is diffuse and the signal linear in it."""
    if len(data) == 1 or not n_diffuse(model, data[0].step):
        return jnp.zeros(())
    if (linear := in_linear_form(model._with_gaussian_noise(), data)) is None:
        return jnp.zeros(())
    system = System.of(*linear[:2])
    dynamics, loadings, observed = system.dynamics, system.loadings, system.rows.observed

    def step(slopes: Float[Array, "d q"], row: Row) -> tuple[Array, Array]:
        return dynamics.at(row).times(slopes), linalg.matmul(at(loadings, row), slopes)

    effects = jax.lax.scan(step, system.flat, jnp.arange(len(data)))[1]
    effects = jnp.where(observed[..., None], effects, 0).reshape(observed.size, -1)
    tolerance = float(jnp.finfo(effects.dtype).eps) ** 0.75
    lower = linalg.triangularise(effects.T, tolerance=tolerance)[0]
    return linalg.log_determinant(linalg.fill_null_pivots(lower)[0])
