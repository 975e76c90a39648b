"""The grid filter (Kitagawa, 1987), and the search for its bounds."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax.core.method import FilterRequest, Method, SmoothRequest
from smcjax.core.model import Model
from smcjax.core.results import FilterResult, SmoothResult
from smcjax.core.status import Status
from smcjax.core.trees import detach
from smcjax.data.options import check_count
from smcjax.grid.recursions import EDGE_MASS, Histogram, Mesh, Sweep
from smcjax.laws.audit import Visits, check_laws
from smcjax.laws.rows import Data, example_state
from smcjax.laws.sampling import draw
from smcjax.runtime.memory import check_memory
from smcjax.runtime.noise import Noise
from smcjax.runtime.weighted import summarise

_MAX_SEARCHES = 24
# Online, this share of the grid is kept clear on each side, for data that are still to come.
_ONLINE_RESERVE = 0.2


class Grid(Method):
    """Quadrature on an even grid, for a real scalar state with any transition density.

    This is the filter of Kitagawa (1987). Its likelihood is not random, and its only error is that
    of the quadrature. It checks its own resolution and reach. Where either falls short, the
    log-likelihood is NaN and the status says which. It runs online, and a step costs O(n_points²).

    Args:
        n_points: the number of nodes, which is at least 8.
        bounds: the first and last node. By default they are found by trial passes, which at least
            doubles the cost. Online they are found anew for each piece, and so follow the state.

    Example:
        >>> import smcjax as sj
        >>> model = sj.models.PoissonAR(phi=0.8, sigma=0.3, coefficients=0.5)
        >>> y = [1, 0, 3, 3]
        >>> value = sj.log_likelihood(model, y, sj.Grid(128, bounds=(-5, 5)))
        >>> print(f"{value:.2f}")
        -6.98
    """

    n_points: int = eqx.field(static=True, default=1024)
    _: dataclasses.KW_ONLY
    bounds: tuple[float, float] | None = eqx.field(
        static=True, default=None, converter=lambda b: b if b is None else tuple(map(float, b))
    )

    random: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_count("n_points", self.n_points, minimum=8)
        if self.bounds is not None and not (
            len(self.bounds) == 2 and self.bounds[0] < self.bounds[1]
        ):
            raise ValueError(f"`bounds` must be (lower, upper), lower first; got {self.bounds}.")

    def filter(self, model: Model, data: Data, key: Any, request: FilterRequest) -> FilterResult:
        mesh = self.mesh(model, data)
        sweep = mesh.forward()
        status, fields = _status(mesh, sweep), _summaries(mesh, sweep.masses, request)
        return FilterResult(status.settle(sweep.increments.sum()), status, **fields)

    def filter_piece(
        self, model: Model, data: Data, key: Any, request: FilterRequest, carry: Histogram | None
    ) -> tuple[FilterResult, Histogram]:
        mesh = self.mesh(model, data, carry, _ONLINE_RESERVE)
        sweep = mesh.forward(carry)
        status, fields = _status(mesh, sweep), _summaries(mesh, sweep.masses, request)
        result = FilterResult(status.settle(sweep.increments.sum()), status, **fields)
        return result, Histogram(mesh.nodes, sweep.masses[-1])

    def smooth(self, model: Model, data: Data, key: Any, request: SmoothRequest) -> SmoothResult:
        mesh = self.mesh(model, data)
        sweep = mesh.forward()
        noise = Noise.from_key(key) if request.n_paths else None
        masses, paths = mesh.backward(sweep.masses, request.n_paths, noise)
        status = _status(mesh, sweep).merge(sweep._replace(masses=masses).status())
        fields = _summaries(mesh, masses, FilterRequest(request.levels))
        fields["paths"] = None if paths is None else jnp.swapaxes(paths, 0, 1)
        return SmoothResult(status.settle(sweep.increments.sum()), status, **fields)

    def mesh(
        self, model: Model, data: Data, resume: Histogram | None = None, reserve: float = 0.0
    ) -> Mesh:
        state = example_state(model, data[0].step)
        if not (eqx.is_inexact_array(state) and state.size == 1):
            raise self.refuse(model, "a real scalar state", "Twisted or Bootstrap")
        n_bytes = state.dtype.itemsize * self.n_points * (self.n_points + len(data))
        check_memory(n_bytes, f"A grid of {self.n_points:,} points", "Use fewer points.")

        def build(model: Model, data: Data, bounds: Array) -> Mesh:
            return Mesh(model, data, jnp.linspace(bounds[0], bounds[1], self.n_points), state.shape)

        if self.bounds is not None:
            return build(model, data, jnp.array(self.bounds))
        fixed, resume = detach(((model, data), resume))
        guess = _first_guess(*fixed) if resume is None else resume.nodes[jnp.array([0, -1])]
        return build(
            model, data, _search_bounds(lambda b: build(*fixed, b), guess, resume, reserve)
        )


def _status(mesh: Mesh, sweep: Sweep) -> Status:
    levels = jnp.array([0.02, 0.3, 0.7, 0.98])
    nodes = (jnp.cumsum(sweep.masses, axis=1)[:, None] < levels[None, :, None]).sum(axis=2)
    visits = Visits(detach(mesh.states)[nodes], jnp.ones(nodes.shape, bool))
    status = sweep.status().renumbered(lambda row: row + mesh.data.step.index[0])
    return status.after_audit(check_laws(mesh.model, mesh.data, visits))


def _first_guess(model: Model, data: Data) -> Float[Array, "2"]:
    """Three times the range of some draws of the first two states."""
    noise, n = Noise(jnp.zeros(2, jnp.uint32)), 256
    states, _ = draw(lambda _: model.initial(data[0].step), None, n, noise)
    if len(data) > 1:
        later, _ = draw(lambda x: model.transition(x, data[1].step), states, n, noise.substream(1))
        states = jnp.concatenate([states, later])
    lower, upper = jnp.nanmin(states), jnp.nanmax(states)
    return jnp.stack([2 * lower - upper, 2 * upper - lower])


def _search_bounds(
    mesh_on: Any, guess: Float[Array, "2"], resume: Histogram | None, reserve: float
) -> Float[Array, "2"]:
    """Widen a side that the state reaches; close in on the state while the grid is too coarse."""

    def adjust(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        bounds, _, count = search
        mesh = mesh_on(bounds)
        sweep = mesh.forward(resume)
        # An impossible row leaves even masses, which say nothing of where the state lies.
        sound = jnp.isfinite(jnp.cumsum(sweep.increments)).at[0].set(True)
        peak, width = jnp.where(sound[:, None], sweep.masses, 0).max(axis=0), bounds[1] - bounds[0]
        rim = max(1, int(reserve * len(peak)))
        reached = jnp.stack([peak[:rim].max(), peak[-rim:].max()]) > EDGE_MASS / 2
        used = jnp.where(peak > EDGE_MASS * 1e-5, mesh.nodes, jnp.nan)
        lower, upper = jnp.nanmin(used), jnp.nanmax(used)
        margin = mesh.spacing + (upper - lower) * (0.05 + reserve / (1 - 2 * reserve))
        tight = jnp.stack([lower - margin, upper + margin])
        # A resolved grid that is mostly empty still gives poor quantiles.
        shrinkage = jnp.where(sweep.coarse.any(), 0.9, 0.25)
        worthwhile = tight[1] - tight[0] < shrinkage * width
        wide = bounds + jnp.where(reached, jnp.array([-0.5, 0.5]) * width, 0)
        done = ~(reached.any() | worthwhile)
        return jnp.where(done | reached.any(), wide, tight), done, count + 1

    start = (guess, jnp.array(False), jnp.array(0))
    return jax.lax.while_loop(lambda s: ~s[1] & (s[2] < _MAX_SEARCHES), adjust, start)[0]


def _summaries(mesh: Mesh, masses: Float[Array, "time node"], request: FilterRequest) -> dict:
    def quantiles(masses: Array) -> Array:
        # Each node stands for the cell around it.
        found = jnp.interp(jnp.array(request.levels), jnp.cumsum(masses), mesh.nodes)
        return (found + mesh.spacing / 2).reshape(-1, *mesh.state_shape)

    plain = dataclasses.replace(request, levels=())
    fields = jax.lax.map(lambda step: summarise(step, mesh.states, plain), masses)
    if request.levels:
        fields["quantiles"] = jax.vmap(quantiles)(masses)
    return fields | {"levels": request.levels}
