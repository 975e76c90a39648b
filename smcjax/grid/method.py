"""The grid filter (Kitagawa, 1987), and the search for its bounds."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from smcjax.core.method import FilterRequest, Key, Method, SmoothRequest
from smcjax.core.model import Model
from smcjax.core.results import FilterResult, SmoothResult
from smcjax.core.status import Code, Status
from smcjax.core.trees import detach
from smcjax.data.options import check_count
from smcjax.grid.recursions import EDGE_MASS, ForwardPass, Histogram, OnGrid
from smcjax.laws.densities import log_density
from smcjax.laws.properties import has_fixed_part, has_point_masses
from smcjax.laws.rows import Data
from smcjax.laws.sampling import draw
from smcjax.laws.shapes import example_state, is_simulated
from smcjax.runtime.compile.memory import check_memory
from smcjax.runtime.compile.planner import map_items
from smcjax.runtime.numerics.weighted import summarise
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise
from smcjax.validation.visited_laws import Visits, check_laws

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
    _cures: ClassVar[tuple[Code, ...]] = (Code.WEIGHTS_COLLAPSED, Code.SEVERAL_MODES)

    def __check_init__(self) -> None:
        check_count("n_points", self.n_points, minimum=8)
        if self.bounds is not None and not (
            len(self.bounds) == 2 and self.bounds[0] < self.bounds[1]
        ):
            raise ValueError(f"`bounds` must be (lower, upper), lower first; got {self.bounds}.")

    def filter(self, model: Model, data: Data, key: Key, request: FilterRequest) -> FilterResult:
        return _filter(self._discretise(model, data), None, request)[0]

    def filter_piece(
        self, model: Model, data: Data, key: Key, request: FilterRequest, carry: Histogram | None
    ) -> tuple[FilterResult, Histogram]:
        return _filter(self._discretise(model, data, carry, _ONLINE_RESERVE), carry, request)

    def smooth(self, model: Model, data: Data, key: Key, request: SmoothRequest) -> SmoothResult:
        grid = self._discretise(model, data)
        forward = grid.forward()
        masses, chosen = grid.backward(forward.masses, request.n_paths, key)
        status = _status(grid, forward).merge(forward._replace(masses=masses).status())
        fields = _summaries(grid, masses, FilterRequest(request.levels))
        fields["paths"] = jnp.swapaxes(grid.states[chosen], 0, 1) if request.n_paths else None
        return SmoothResult(status.settle(forward.increments.sum()), status, **fields)

    def _serves(self, model: Model, data: Data) -> bool:
        step = data[0].step
        state = example_state(model, step)
        if not (eqx.is_inexact_array(state) and state.size == 1) or is_simulated(model, step):
            return False
        laws = model.initial(step), model.transition(state, step)
        try:
            jax.eval_shape(lambda: [log_density(law, state) for law in laws])
        except TypeError:
            # Sub-steps and diffusions can be drawn, but their densities refuse.
            return False
        return not any(has_fixed_part(law) or has_point_masses(law) for law in laws)

    def _discretise(
        self, model: Model, data: Data, resume: Histogram | None = None, reserve: float = 0.0
    ) -> OnGrid:
        state = example_state(model, data[0].step)
        if not (eqx.is_inexact_array(state) and state.size == 1):
            raise self.refuse(model, "a real scalar state")
        n_bytes = state.dtype.itemsize * self.n_points * (self.n_points + len(data))
        check_memory(n_bytes, f"A grid of {self.n_points:,} points", "Use fewer points.")

        def build(model: Model, data: Data, bounds: Array) -> OnGrid:
            return OnGrid(
                model, data, jnp.linspace(bounds[0], bounds[1], self.n_points), state.shape
            )

        if self.bounds is not None:
            return build(model, data, jnp.array(self.bounds))
        fixed, resume = detach(((model, data), resume))
        guess = _first_guess(*fixed) if resume is None else resume.nodes[jnp.array([0, -1])]
        bounds = _search_bounds(lambda trial: build(*fixed, trial), guess, resume, reserve)
        return build(model, data, bounds)


def _filter(
    grid: OnGrid, resume: Histogram | None, request: FilterRequest
) -> tuple[FilterResult, Histogram]:
    forward = grid.forward(resume)
    status, fields = _status(grid, forward), _summaries(grid, forward.masses, request)
    result = FilterResult(status.settle(forward.increments.sum()), status, **fields)
    return result, Histogram(grid.nodes, forward.masses[-1])


def _status(grid: OnGrid, forward: ForwardPass) -> Status:
    levels = jnp.array([0.02, 0.3, 0.7, 0.98])
    nodes = (jnp.cumsum(forward.masses, axis=1)[:, None] < levels[None, :, None]).sum(axis=2)
    visits = Visits(detach(grid.states)[nodes], jnp.ones(nodes.shape, bool))
    status = forward.status().renumbered(lambda row: row + grid.data.step.index[0])
    return status.after_audit(check_laws(grid.model, grid.data, visits))


def _first_guess(model: Model, data: Data) -> Float[Array, "2"]:
    """Three times the range of some draws of the first two states."""
    noise, n = Noise(jnp.zeros(2, jnp.uint32)), 256
    states, _ = draw(lambda _: model.initial(data[0].step), None, n, noise)
    if len(data) > 1:
        noise = noise.substream(streams.SECOND_STATES)
        later, _ = draw(lambda x: model.transition(x, data[1].step), states, n, noise)
        states = jnp.concatenate([states, later])
    lower, upper = jnp.nanmin(states), jnp.nanmax(states)
    return jnp.stack([2 * lower - upper, 2 * upper - lower])


def _search_bounds(
    grid_on: Callable[[Array], OnGrid],
    guess: Float[Array, "2"],
    resume: Histogram | None,
    reserve: float,
) -> Float[Array, "2"]:
    """Widen a side that the state reaches; close in on the state while the grid is too coarse."""

    def adjust(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        bounds, _, count = search
        grid = grid_on(bounds)
        forward = grid.forward(resume)
        # An impossible row leaves even masses, which say nothing of where the state lies.
        sound = jnp.isfinite(jnp.cumsum(forward.increments)).at[0].set(True)
        peak = jnp.where(sound[:, None], forward.masses, 0).max(axis=0)
        width = bounds[1] - bounds[0]
        rim = max(1, int(reserve * len(peak)))
        reached = jnp.stack([peak[:rim].max(), peak[-rim:].max()]) > EDGE_MASS / 2
        used = jnp.where(peak > EDGE_MASS * 1e-5, grid.nodes, jnp.nan)
        lower, upper = jnp.nanmin(used), jnp.nanmax(used)
        margin = grid.spacing + (upper - lower) * (0.05 + reserve / (1 - 2 * reserve))
        tight = jnp.stack([lower - margin, upper + margin])
        # A resolved grid that is mostly empty still gives poor quantiles.
        shrinkage = jnp.where(forward.coarse.any(), 0.9, 0.25)
        worthwhile = tight[1] - tight[0] < shrinkage * width
        wide = bounds + jnp.where(reached, jnp.array([-0.5, 0.5]) * width, 0)
        done = ~(reached.any() | worthwhile)
        return jnp.where(done | reached.any(), wide, tight), done, count + 1

    start = (guess, jnp.array(False), jnp.array(0))
    return jax.lax.while_loop(lambda s: ~s[1] & (s[2] < _MAX_SEARCHES), adjust, start)[0]


def _summaries(
    grid: OnGrid, masses: Float[Array, "time node"], request: FilterRequest
) -> dict[str, PyTree]:
    def quantiles(masses: Array) -> Array:
        # Each node stands for the cell around it.
        found = jnp.interp(jnp.array(request.levels), jnp.cumsum(masses), grid.nodes)
        return (found + grid.spacing / 2).reshape(-1, *grid.state_shape)

    plain = dataclasses.replace(request, levels=())
    fields = map_items(lambda step: summarise(step, grid.states, plain), masses)
    if request.levels:
        fields["quantiles"] = jax.vmap(quantiles)(masses)
    return fields | {"levels": request.levels}
