"""A linear Gaussian model and its data, as matrices.

Each array has a leading axis of time, whose length is 1 if the laws do not read `step` there. So
what does not change is computed and stored once.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Integer, Shaped

from smcjax.core.model import Law, Model, Step
from smcjax.core.trees import detach, take
from smcjax.distributions.normal import DiagonalNormal, Diffuse, Gaussian
from smcjax.gaussian.quadratic import Vector, to_gaussian
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state
from smcjax.runtime.jaxpr.degree import Degree, output_degrees
from smcjax.runtime.jaxpr.rewriting import true_slopes
from smcjax.runtime.jaxpr.traces import Program, evaluate
from smcjax.runtime.jaxpr.walk import all_programs
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import product

Row = Integer[Array, ""] | int
# Independent entries have a vector of scales or variances, and any others a matrix.
Spread = Float[Array, "_ n"] | Float[Array, "_ n _"]

# A transition of so many states is cheaper to run as it was written, if that is short.
MANY_STATES, _FEW_OPERATIONS = 32, 40


def at(stack: Shaped[Array, "_ *shape"], row: Row) -> Shaped[Array, "*shape"]:
    """A row's entry, or the only one."""
    return stack[0] if len(stack) == 1 else jax.lax.dynamic_index_in_dim(stack, row, keepdims=False)


def covariances(factors: Spread) -> Spread:
    """Variances for scales, and matrices for factors."""
    return factors**2 if factors.ndim == 2 else jax.vmap(linalg.gram)(factors)


def as_matrix(spread: Float[Array, " n"] | Float[Array, "n r"]) -> Float[Array, "n _"]:
    """One row's scales or variances on a diagonal. A matrix stays as it is."""
    return (
        spread if spread.ndim == 2 else jnp.where(jnp.eye(len(spread), dtype=bool), spread[None], 0)
    )


class Dynamics(eqx.Module):
    """The transition matrix A.

    Attributes:
        program: if not None, it multiplies by A, so that a shift or a diagonal costs no product of
            matrices. Derivatives then pass through its `constants`, and not through `matrices`.
    """

    matrices: Float[Array, "_ d d"]
    constants: tuple[Array, ...] = ()
    program: Program | None = eqx.field(static=True, default=None)

    def at(self, row: Row) -> "Dynamics":
        return dataclasses.replace(self, matrices=at(self.matrices, row)[None])

    def times(self, columns: Float[Array, "d k"]) -> Float[Array, "d k"]:
        """One row's A @ columns."""
        if self.program is None:
            return product(self.matrices[0], columns)
        return jax.vmap(self._apply, 1, 1)(columns)

    def transposed_times(self, columns: Float[Array, "d k"]) -> Float[Array, "d k"]:
        return jax.linear_transpose(self.times, columns)(columns)[0]

    def after(self, rows: Float[Array, "k d"], *, transposed: bool = False) -> Float[Array, "k d"]:
        """One row's rows @ A, or rows @ Aᵀ."""
        if self.program is None:
            return product(rows, self.matrices[0].T if transposed else self.matrices[0])
        forwards = jax.vmap(self._apply)
        return forwards(rows) if transposed else jax.linear_transpose(forwards, rows)(rows)[0]

    def _apply(self, x: Vector) -> Vector:
        assert self.program is not None
        return evaluate(self.program, self.constants, x)[0]


class System(eqx.Module):
    """x₀ = start + flat δ + noise, xₜ₊₁ = driftₜ + Aₜ xₜ + noise and yₜ = loadingsₜ xₜ + noise.

    The transition of a row leads to the next one. The last is a copy, and has no effect.

    Attributes:
        flat: the directions in which the start is diffuse.
        rows: the data as flat vectors less the observation's offset, and 0 where they are missing.
    """

    start: Float[Array, " d"]
    flat: Float[Array, "d q"]
    start_noise: Spread
    drift: Float[Array, "_ d"]
    dynamics: Dynamics
    state_noise: Spread
    loadings: Float[Array, "_ p d"]
    observation_noise: Spread
    rows: Data

    @staticmethod
    def of(model: Model, data: Data) -> "System":
        """For a model that is linear Gaussian, and two rows or more."""
        origin = example_state(model, data[0].step)

        def flat_law(law_at: Callable[[Array, Step], Law]) -> Callable[[Vector, Step], Gaussian]:
            return lambda x, step: to_gaussian(law_at(x.reshape(origin.shape), step))

        transition, zero = flat_law(model.transition), origin.ravel()
        following = take(data.step, np.minimum(np.arange(len(data)) + 1, len(data) - 1))
        moves = _stacked(transition, zero, following)
        seen = _stacked(flat_law(model.observation), zero, data.step)
        observed = data.observed.reshape(len(data), -1)
        centred = jnp.where(observed, data.y.reshape(observed.shape) - seen.offset, 0)
        first = to_gaussian(model.initial(data[0].step))
        return System(
            start=first.loc.ravel(),
            flat=first.directions if isinstance(first, Diffuse) else jnp.zeros((len(zero), 0)),
            start_noise=_noise(first)[None],
            drift=moves.offset,
            dynamics=_dynamics(moves.matrix, lambda x: transition(x, data[1].step).loc.ravel()),
            state_noise=moves.noise,
            loadings=seen.matrix,
            observation_noise=seen.noise,
            rows=dataclasses.replace(data, y=centred, observed=observed, step=None),  # type: ignore[arg-type]
        )


class _Affine(NamedTuple):
    offset: Float[Array, "*time p"]
    matrix: Float[Array, "*time p d"]
    noise: Float[Array, "..."]


def _noise(law: Gaussian) -> Float[Array, " n"] | Float[Array, "n r"]:
    if isinstance(law, DiagonalNormal):
        return law.scale.ravel()
    factor = law.proper_factor if isinstance(law, Diffuse) else law.factor
    if factor.shape[1] == 0:
        return jnp.zeros(len(factor))
    return factor[0] if factor.shape == (1, 1) else factor


def _stacked(law_at: Callable[[Vector, Step], Gaussian], zero: Vector, steps: Step) -> _Affine:
    def parts(step: Step) -> _Affine:
        def mean_at(x: Vector) -> tuple[Array, tuple[Array, Array]]:
            law = law_at(x, step)
            return law.loc.ravel(), (law.loc.ravel(), _noise(law))

        matrix, (offset, noise) = jax.jacfwd(true_slopes(mean_at), has_aux=True)(zero)
        return _Affine(offset, matrix, noise)

    program = jax.make_jaxpr(parts)(take(steps, 0))
    varies = output_degrees(program, [Degree.NONLINEAR] * len(program.in_avals))

    def run(step: Step) -> list[Array]:
        return evaluate(program, program.consts, *jax.tree.leaves(step))

    once = [] if all(varies) else [part[None] for part in run(take(steps, 0))]
    each = jax.vmap(run)(steps) if any(varies) else []
    return _Affine(*((each if own else once)[place] for place, own in enumerate(varies)))


def _dynamics(matrices: Float[Array, "_ d d"], mean_at: Callable[[Vector], Vector]) -> Dynamics:
    zero = jnp.zeros(matrices.shape[1])
    if len(matrices) > 1 or len(zero) < MANY_STATES:
        return Dynamics(matrices)
    program = jax.make_jaxpr(jax.linearize(true_slopes(mean_at), zero)[1])(zero)
    n_operations = sum(len(part.eqns) for part in all_programs(program))
    if n_operations > _FEW_OPERATIONS or sum(map(np.size, program.consts)) >= matrices.size:
        return Dynamics(matrices)
    return Dynamics(detach(matrices), tuple(map(jnp.asarray, program.consts)), program.jaxpr)
