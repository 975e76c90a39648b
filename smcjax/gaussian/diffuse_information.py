"""What the data say about the flat entries δ of a diffuse start (de Jong, 1991).

Given δ the filter is an ordinary one, and each white residual is affine in δ. So δ follows from a
least-squares problem, which is solved from all its rows at once. Solving for δ from the first few
rows would lose every digit where those are nearly collinear, as under a yearly wave in daily data.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from smcjax.distributions.normal import LOG_2PI
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul


class Resolved(NamedTuple):
    """δ is `mean + factor @ normals`, plus anything along the columns of `free`.

    Attributes:
        scales: the size of each entry's information.
        log_integral: over the part of δ that is determined.
    """

    mean: Float[Array, " q"]
    factor: Float[Array, "q q"]
    free: Float[Array, "q q"]
    scales: Float[Array, " q"]
    log_integral: Float[Array, ""]

    @property
    def n_free(self) -> Array:
        return (self.free != 0).any(axis=0).sum()

    def undetermined(self, slopes: Float[Array, "k q"]) -> Bool[Array, " k"]:
        """Which entries of `slopes @ δ` are not determined."""
        seen = self.scales > 0
        reach = jnp.abs(jnp.where(seen[None], slopes / jnp.where(seen, self.scales, 1)[None], 0))
        sizes = jnp.outer(reach.max(axis=1), jnp.abs(self.scales[:, None] * self.free).max(axis=0))
        rounding = jnp.finfo(slopes.dtype).eps ** 0.5 * sizes
        return (jnp.abs(matmul(slopes, self.free)) > rounding).any(axis=1)


class DiffuseInformation(NamedTuple):
    """Rows r for which r @ (δ, 1) is standard normal, and `n_exact` rows for which it is 0."""

    noisy: Float[Array, "*time n q+1"]
    exact: Float[Array, "*time n q+1"]
    n_exact: Float[Array, "*time"]

    @staticmethod
    def none(q: int) -> "DiffuseInformation":
        return DiffuseInformation(
            jnp.zeros((q + 1, q + 1)), jnp.zeros((q + 1, q + 1)), jnp.zeros(())
        )

    def joined(self, other: "DiffuseInformation") -> "DiffuseInformation":
        """Both, in q + 1 rows each. `other` may have a time axis."""

        def rotated(own: Array, more: Array) -> Array:
            return linalg.triangularise(jnp.vstack([own, more.reshape(-1, len(own))]).T)[0].T

        noisy, exact = rotated(self.noisy, other.noisy), rotated(self.exact, other.exact)
        return DiffuseInformation(noisy, exact, self.n_exact + other.n_exact.sum())

    def running(self, rows: "DiffuseInformation") -> "DiffuseInformation":
        """The information after each step of `rows`."""
        return jax.lax.scan(lambda so_far, row: (so_far.joined(row),) * 2, self, rows)[1]

    def without_misfit(self) -> "DiffuseInformation":
        """Without what no δ can explain, which a long stream would otherwise pile up."""
        return self._replace(noisy=self.noisy.at[-1].set(0))

    def resolved(self) -> Resolved:
        """For information in q + 1 rows."""
        q, tolerance = len(self.noisy) - 1, float(jnp.finfo(self.noisy.dtype).eps) ** 0.75
        lower, fixed = linalg.triangularise(self.exact[:q, :q], tolerance=tolerance)
        volume, unused = linalg.fill_null_pivots(lower)
        base = -matmul(linalg.solve_lower(volume, self.exact[:q, q]), fixed)
        across, n_fixed = jnp.eye(q) - linalg.gram(fixed.T), (~unused).sum()

        # Rows along the fixed directions keep the rest of the problem at full rank.
        slopes = self.noisy[:, :q]
        weight = jax.lax.stop_gradient(jnp.where(slopes.any(), jnp.abs(slopes).max(), 1))
        design = jnp.vstack([matmul(slopes, across), weight * fixed])
        misfit = jnp.pad(self.noisy[:, q] + matmul(slopes, base), (0, q))
        lower = linalg.triangularise(jnp.vstack([design.T, misfit]), tolerance=tolerance)[0]
        root, null = linalg.fill_null_pivots(lower[:q, :q])
        inverse = matmul(across, linalg.solve_lower(root, jnp.eye(q), transpose=True))

        log_integral = ((~null).sum() - n_fixed) * LOG_2PI / 2 - lower[q, q] ** 2 / 2
        log_integral += (
            n_fixed * jnp.log(weight)
            - linalg.log_determinant(root)
            - linalg.log_determinant(volume)
        )
        return Resolved(
            base - matmul(inverse, lower[q, :q]),
            jnp.where(null[None], 0, inverse),
            jax.lax.stop_gradient(jnp.where(null[None], inverse, 0)),
            jax.lax.stop_gradient(jnp.abs(design).max(axis=0)),
            # An observation without any variance, even through δ, has no density.
            jnp.where(n_fixed == self.n_exact, log_integral, jnp.nan),
        )
