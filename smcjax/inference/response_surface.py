"""Find a maximum and its curvature from noisy values alone, by a response surface.

Each round evaluates a random design, fits a polynomial to all the points near it, and takes a
Newton step. The next design is shaped by the curvature.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from smcjax.core.results import Estimate
from smcjax.core.trees import all_finite, select
from smcjax.inference.arrays import Count, Mask, Matrix, Numeric, Position, Positions, integer
from smcjax.inference.boundary import search_bounds
from smcjax.inference.coordinates import Coordinates
from smcjax.inference.curvature import Optimum, PooledEstimate
from smcjax.inference.driver import Driver
from smcjax.inference.local_regression import CurvedFrame, LocalFit, local_fit, spread, terms
from smcjax.inference.objective import Objective
from smcjax.runtime.compile.devices import Devices, map_runs
from smcjax.runtime.compile.programs import brief_program, program
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.host import matmul
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise

BATCH = 64
# The regression's memory grows as the fourth power of the number of parameters.
MOST_REFINED = 24
_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 16
# Monte Carlo errors at which to stop: in standard errors, and as a share of the curvature.
_POSITION_ERROR, _CURVATURE_ERROR = 0.08, 0.15


def values_at(
    driver: Driver,
    objective: Objective,
    positions: Positions,
    first_stream: int | Count,
    devices: Devices,
) -> tuple[Float[Numeric, " point"], Estimate]:
    """The objective and its estimate at each position, with fresh noise and on all cores."""
    runs = positions, integer(first_stream) + jnp.arange(len(positions), dtype=jnp.int32)
    if not driver.eager:
        return map_runs(_value, runs, objective, devices=devices)
    # Batches of one size share one program.
    places, found = np.arange(-(-len(positions) // BATCH) * BATCH) % len(positions), []
    for batch in places.reshape(-1, BATCH):
        some = tuple(np.asarray(part)[batch] for part in runs)
        found.append(map_runs(_value, some, objective, devices=devices))
        driver.bar.update(BATCH)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(positions)], *found)


def _value(run: tuple[Position, Array], objective: Objective) -> tuple[Array, Estimate]:
    return objective.value(*run)


class _Design(NamedTuple):
    """All points so far, by round, and the frame in which the next will be drawn."""

    points: Float[Array, "round point size"]
    values: Float[Array, "round point"]
    frame: CurvedFrame
    n_rounds: Int[Array, ""]
    optimum: Optimum
    done: Bool[Array, ""]


def refine(
    driver: Driver, objective: Objective, start: Position, guess: Matrix, pooled: PooledEstimate
) -> tuple[Optimum, Mask]:
    """The maximum near `start`, and which coordinates are held at a bound.

    `guess` is a first guess at the inverse curvature. `pooled` is passed on.
    """
    coordinates = objective.target.coordinates

    def fit_at(position: Position, held: Mask) -> Optimum:
        anchored = objective.holding(held, position)

        def next_round(design: _Design) -> _Design:
            points, first = _next_points(design, objective.key)
            driver.bar.set_postfix_str("standard errors", refresh=False)
            values = values_at(driver, anchored, points, first, jax.local_devices())[0]
            return _refit(design, points, values, coordinates)

        covariance = jnp.where(held[None] | held[:, None], jnp.diag(held), guess)
        design = _begin(coordinates, position, covariance, pooled)
        return driver.loop(lambda design: ~design.done, next_round, design).optimum

    held = search_bounds(driver, objective, start, smooth=False).held
    optimum = fit_at(start, held)
    # The surface may have led on to a bound.
    if driver.eager and not optimum.settled:
        found = held | search_bounds(driver, objective, optimum.position, smooth=False).held
        if (found != held).any():
            return fit_at(optimum.position, found), found
    return optimum, held


@brief_program
def _begin(
    coordinates: Coordinates, position: Position, covariance: Matrix, pooled: PooledEstimate
) -> _Design:
    size, no, zero = len(position), jnp.array(False), jnp.zeros(())
    shape = _MOST_ROUNDS, BATCH * max(2, -(-3 * len(terms(size)) // BATCH))
    root = linalg.cholesky(covariance)
    frame = CurvedFrame(position, root, jnp.zeros((size,) * 3))
    frame = frame.moved(0 * position, jnp.eye(size), coordinates.scales(position))
    optimum = Optimum(position, pooled, root, no, 0 * position, zero, 0 * root, zero, no)
    points, values = jnp.zeros((*shape, size)), jnp.full(shape, jnp.nan, float)
    return _Design(points, values, frame, integer(0), optimum, no)


@brief_program
def _next_points(design: _Design, key: PRNGKeyArray) -> tuple[Float[Array, "point size"], Array]:
    n, size = design.points.shape[1:]
    noise = Noise.from_key(key).substream(streams.SURFACE_POINTS).child(design.n_rounds)
    points = jax.vmap(design.frame.position)(spread(size) * noise.antithetic_normal((n, size)))
    return points, streams.RESPONSE_SURFACE + n * design.n_rounds


@program
def _refit(design: _Design, points: Array, values: Array, coordinates: Coordinates) -> _Design:
    count, (n, size) = design.n_rounds + 1, points.shape
    values = jnp.where(values < jnp.inf, values, -jnp.inf)
    design = design._replace(
        points=design.points.at[count - 1].set(points),
        values=design.values.at[count - 1].set(values),
        n_rounds=count,
    )
    middle, high = jnp.sort(values)[np.array([n // 2, -n // 10])]
    # An impossible point says only that it is far below the others.
    responses = jnp.maximum(design.values.ravel() - middle, -5 - 6 * (high - middle))
    fit = local_fit(design.frame, design.points.reshape(-1, size), responses)

    along, axes, eigenvalues = matmul(fit.axes.T, fit.gradient), fit.axes, fit.eigenvalues
    damped = jnp.maximum(jnp.maximum(eigenvalues, jnp.abs(along) / spread(size)), 0.2)
    step = matmul(axes, along / damped)
    # A real number's standard error may be far above its size.
    wide = 2 * jnp.linalg.norm(fit.frame.root, axis=1)
    scales = coordinates.scales(jnp.maximum(jnp.abs(fit.frame.centre), wide))
    frame = fit.frame.moved(step, axes / jnp.sqrt(jnp.clip(eigenvalues, 0.4, 16))[None], scales)
    moved = design._replace(frame=frame, optimum=(optimum := _optimum(fit, design.optimum.pooled)))
    precise = optimum.noise < _POSITION_ERROR * size**0.5
    precise &= (fit.eigenvalue_errors < _CURVATURE_ERROR * eigenvalues).all()
    done = (optimum.settled & precise & (count >= _FEWEST_ROUNDS)) | (count >= _MOST_ROUNDS)
    # Where most of the design was impossible, it was too wide.
    narrowed = CurvedFrame(design.frame.centre, design.frame.root / 3, jnp.zeros((size,) * 3))
    return select(all_finite(frame), moved, design._replace(frame=narrowed))._replace(done=done)


def _optimum(fit: LocalFit, pooled: PooledEstimate) -> Optimum:
    frame, eigenvalues = fit.frame, fit.eigenvalues
    definite = (eigenvalues > 2 * fit.eigenvalue_errors).all()
    positive = jnp.where(definite, eigenvalues, jnp.maximum(eigenvalues, 0.05))
    inverse_root = fit.axes / jnp.sqrt(positive)[None]
    white = matmul(inverse_root.T, fit.gradient)
    white_noise = matmul(matmul(inverse_root.T, fit.gradient_noise), inverse_root)
    distance, noise = jnp.linalg.norm(white), jnp.sqrt(jnp.trace(white_noise))
    peak, root = matmul(inverse_root, white), matmul(frame.root, inverse_root)
    # A polynomial says little about a maximum that is off its design's centre, or much narrower.
    inside = (jnp.abs(peak).max() < spread(len(peak)) / 2) & (eigenvalues[-1] < 2.5)
    return Optimum(
        position=frame.centre,
        pooled=pooled,
        root=root,
        definite=definite,
        step=frame.position(peak) - frame.centre,
        distance=distance,
        step_noise=matmul(matmul(root, white_noise), root.T),
        noise=noise,
        settled=definite & inside,
    )
