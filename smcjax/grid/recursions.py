"""The filtering and smoothing recursions on an even grid, with checks of their own accuracy.

For smooth densities the error of the rectangle rule falls faster than any power of the spacing.
So a grid is taken as fine enough when its even and its odd nodes, each alone, roughly agree.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from smcjax.core.method import Key
from smcjax.core.model import Law, Model, Step
from smcjax.core.status import Code, Status
from smcjax.core.trees import append, prepend
from smcjax.laws.densities import log_density
from smcjax.laws.properties import support_ends
from smcjax.laws.rows import Data
from smcjax.particle.resampling import categorical
from smcjax.runtime.jaxpr.degree import hoisted
from smcjax.runtime.numerics.linalg import matmul
from smcjax.runtime.numerics.weighted import normalise
from smcjax.runtime.random.noise import Noise

Masses = Float[Array, " node"]
_Smoothed = tuple[Masses, Int[Array, " path"]]
_DISAGREEMENT = 0.1
EDGE_MASS = 1e-7


class Histogram(NamedTuple):
    """A filtering law on a grid: what one piece of a stream hands to the next."""

    nodes: Float[Array, " node"]
    masses: Masses


class ForwardPass(NamedTuple):
    """A forward pass: each step's masses, log-likelihood term, and whether it was resolved.

    Attributes:
        inherited_edge: the share of the first masses that came from the edges of an earlier grid.
    """

    masses: Float[Array, "time node"]
    increments: Float[Array, " time"]
    coarse: Bool[Array, " time"]
    inherited_edge: Float[Array, ""] | None = None

    def status(self) -> Status:
        at_edge = self.masses[:, 0] + self.masses[:, -1] > EDGE_MASS
        if self.inherited_edge is not None:
            at_edge = at_edge.at[0].set(at_edge[0] | (self.inherited_edge > 10 * EDGE_MASS))
        status = Status.of_increments(self.increments)
        status = status.merge(Status.first(at_edge, Code.GRID_TOO_NARROW))
        return status.merge(Status.first(self.coarse, Code.GRID_TOO_COARSE))


class OnGrid(eqx.Module):
    """A model and its data on an even grid of scalar states."""

    model: Model
    data: Data
    nodes: Float[Array, " node"]
    state_shape: tuple[int, ...] = eqx.field(static=True)

    @property
    def states(self) -> Float[Array, "node ..."]:
        return self.nodes.reshape(-1, *self.state_shape)

    @property
    def spacing(self) -> Float[Array, ""]:
        return (self.nodes[-1] - self.nodes[0]) / (len(self.nodes) - 1)

    def _masses(self, law: Law) -> Masses:
        masses = self.spacing * jnp.exp(jax.vmap(lambda x: log_density(law, x))(self.states))
        # The density may jump at a bound, so the last cell inside must end just there.
        for end in support_ends(law):
            reach = jnp.abs(self.nodes - jnp.where(jnp.isfinite(end), end, 1e30).ravel()[0])
            near, empty = reach < 1.001 * self.spacing, jnp.pad(masses == 0, 1)
            share = jnp.where(near, reach, 0) / self.spacing + 0.5
            masses *= jnp.where(near & (empty[:-2] | empty[2:]), share, 1)
        return masses

    def _sign(self) -> Masses:
        return 1.0 - 2.0 * (jnp.arange(len(self.nodes)) % 2).astype(float)

    def _kernel(self, origins: Array, step: Step) -> tuple[Float[Array, "node node"], Masses]:
        matrix = jax.vmap(lambda x: self._masses(self.model.transition(x, step)))(origins)
        return matrix, jnp.abs(matmul(matrix, self._sign()))

    def _kernels(self) -> Callable[[Step], tuple[Float[Array, "node node"], Masses]]:
        """Transition masses, and each row's disagreement; built once if no step changes them."""
        return hoisted(lambda step: self._kernel(self.states, step), self.data[-1].step)

    def forward(self, resume: Histogram | None = None) -> ForwardPass:
        """From the initial law, or from the law after earlier rows, whose nodes may differ."""
        sign, kernel_at = self._sign(), self._kernels()
        faint = jnp.finfo(self.nodes.dtype).tiny * 1e6

        def update(predicted: Masses, imbalance: Masses, rough: Array, row: Data) -> ForwardPass:
            reached = predicted != 0
            safe = jnp.where(reached, predicted, 1)
            fit = jax.vmap(lambda x: row.log_density(self.model, x))(self.states)
            masses, increment = normalise(jnp.where(reached, jnp.log(safe) + fit, -jnp.inf))
            coarse = (
                (rough > _DISAGREEMENT)
                | (jnp.abs(matmul(masses, sign)) > _DISAGREEMENT)
                | (jnp.abs(matmul(masses, imbalance / safe)) > _DISAGREEMENT)
                | (masses.max() > 0.4)
                | (jnp.where(predicted < faint, masses, 0).sum() > 1e-4)
            )
            return ForwardPass(masses, increment, coarse)

        def advance(masses: Masses, matrix: Array, rough: Masses, row: Data) -> ForwardPass:
            predicted, imbalance = matmul(jnp.stack([masses, masses * sign]), matrix)
            return update(predicted, imbalance, matmul(masses, rough), row)

        @jax.checkpoint
        def step(masses: Masses, row: Data) -> tuple[Masses, ForwardPass]:
            found = advance(masses, *kernel_at(row.step), row)
            return found.masses, found

        row, edge = self.data[0], None
        if resume is None:
            initial = self._masses(self.model.initial(row.step))
            first = update(initial, jnp.zeros_like(initial), jnp.zeros(()), row)
        else:
            matrix, rough = self._kernel(resume.nodes.reshape(self.states.shape), row.step)
            first = advance(resume.masses, matrix, rough, row)
            predicted = matmul(resume.masses, matrix)
            from_edges = resume.masses[0] * matrix[0] + resume.masses[-1] * matrix[-1]
            edge = matmul(first.masses, from_edges / jnp.where(predicted > 0, predicted, 1))
        forward = prepend(first, jax.lax.scan(step, first.masses, self.data[1:])[1])
        return forward._replace(inherited_edge=edge)

    def backward(
        self, filtered: Float[Array, "time node"], n_paths: int, key: Key
    ) -> tuple[Float[Array, "time node"], Int[Array, "time path"]]:
        """The smoothed masses, and the nodes of some paths."""
        kernel_at = self._kernels()

        def reverse_at(masses: Masses, step: Step) -> Array:
            joint = masses[:, None] * kernel_at(step)[0]
            predicted = joint.sum(axis=0, keepdims=True)
            return joint / jnp.where(predicted > 0, predicted, 1)

        return backward_pass(reverse_at, filtered[:-1], filtered[-1], self.data, n_paths, key)


def backward_pass(
    reverse_at: Callable[[Masses, Step], Float[Array, "node node"]],
    filtered: Float[Array, "earlier node"],
    last: Masses,
    data: Data,
    n_paths: int,
    key: Key,
) -> tuple[Float[Array, "time node"], Int[Array, "time path"]]:
    """The smoothed masses, and the nodes of some paths.

    Args:
        reverse_at: from an entry of `filtered` and the next step, a matrix whose column j is the
            law of the earlier node given the later node j.
        filtered: the filtering law at every row but the last, in the form that `reverse_at` reads.
        last: the filtered masses at the last row.
        data: all the rows.
        n_paths: the number of paths to draw.
        key: for their random numbers; it may be None if there are no paths.
    """
    noise = Noise.from_key(key) if n_paths else None

    def uniforms(index: Array | int) -> Array:
        return jnp.zeros(0) if noise is None else noise.child(index).uniform((n_paths,))

    def step(later: _Smoothed, inputs: tuple[Masses, Data]) -> tuple[_Smoothed, _Smoothed]:
        masses, row = inputs
        reverse = reverse_at(masses, row.step)
        chosen = jax.vmap(categorical)(reverse.T[later[1]], uniforms(row.step.index))
        earlier = row.unless_padding((matmul(reverse, later[0]), chosen), lambda: later)
        return earlier, earlier

    end = (last, categorical(last, uniforms(0)))
    return append(jax.lax.scan(step, end, (filtered, data[1:]), reverse=True)[1], end)
