"""Find a maximum and its curvature from noisy values alone.

Each round evaluates a cloud of points, fits all the points near it, and takes a Newton step. The
cloud is then reshaped by the curvature.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from smcjax.core.trees import all_finite, select
from smcjax.inference.coordinates import Coordinates
from smcjax.inference.driver import Driver
from smcjax.inference.local_shape import Chart, Shape, local_shape, spread, terms
from smcjax.inference.objective import Objective, integer
from smcjax.inference.survey import Level, Matrix, Summit
from smcjax.inference.target import Position
from smcjax.runtime import linalg
from smcjax.runtime.devices import Devices, map_runs
from smcjax.runtime.host import matmul
from smcjax.runtime.noise import Noise
from smcjax.runtime.programs import brief_program, program

BATCH = 64
_FEWEST_ROUNDS, _MOST_ROUNDS = 3, 16
# Monte Carlo errors at which to stop: in standard errors, and as a share of the curvature.
_POSITION_ERROR, _CURVATURE_ERROR = 0.08, 0.15
_FIRST_STREAM = 2**26


def values_at(
    driver: Driver, objective: Objective, positions: Array, first_stream: Any, devices: Devices
) -> tuple[Float[Array, " point"], Any]:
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


def _value(run: tuple[Position, Array], objective: Objective) -> Any:
    return objective.value(*run)


class _Cloud(NamedTuple):
    """All points so far, by round, and the chart in which the next will be drawn."""

    points: Float[Array, "round point size"]
    values: Float[Array, "round point"]
    chart: Chart
    n_rounds: Int[Array, ""]
    summit: Summit
    done: Bool[Array, ""]


def fit_surface(
    driver: Driver, objective: Objective, position: Position, covariance: Matrix, level: Level
) -> Summit:
    """`covariance` is a first guess at the inverse curvature. `level` is passed on."""
    coordinates = objective.target.coordinates

    def next_round(cloud: _Cloud) -> _Cloud:
        points, first = _scatter(cloud, objective.key)
        driver.bar.set_postfix_str("standard errors", refresh=False)
        values = values_at(driver, objective, points, first, jax.local_devices())[0]
        return _learn(cloud, points, values, coordinates)

    cloud = _begin(coordinates, position, covariance, level)
    return driver.loop(lambda cloud: ~cloud.done, next_round, cloud).summit


@brief_program
def _begin(
    coordinates: Coordinates, position: Position, covariance: Matrix, level: Level
) -> _Cloud:
    size, no, zero = len(position), jnp.array(False), jnp.zeros(())
    shape, root = (
        (_MOST_ROUNDS, BATCH * max(2, -(-3 * len(terms(size)) // BATCH))),
        linalg.cholesky(covariance),
    )
    chart = Chart(position, root, jnp.zeros((size,) * 3))
    chart = chart.moved(0 * position, jnp.eye(size), coordinates.scales(position))
    summit = Summit(position, level, root, no, 0 * position, zero, 0 * root, zero, no)
    return _Cloud(
        jnp.zeros((*shape, size)), jnp.full(shape, jnp.nan, float), chart, integer(0), summit, no
    )


@brief_program
def _scatter(cloud: _Cloud, key: Any) -> tuple[Float[Array, "point size"], Array]:
    n, size = cloud.points.shape[1:]
    normals = Noise.from_key(key).substream(4).child(cloud.n_rounds).antithetic_normal((n, size))
    return jax.vmap(cloud.chart.position)(
        spread(size) * normals
    ), _FIRST_STREAM + n * cloud.n_rounds


@program
def _learn(cloud: _Cloud, points: Array, values: Array, coordinates: Coordinates) -> _Cloud:
    count, (n, size) = cloud.n_rounds + 1, points.shape
    values = jnp.where(values < jnp.inf, values, -jnp.inf)
    cloud = cloud._replace(
        points=cloud.points.at[count - 1].set(points),
        values=cloud.values.at[count - 1].set(values),
        n_rounds=count,
    )
    middle, high = jnp.sort(values)[np.array([n // 2, -n // 10])]
    # An impossible point says only that it is far below the others.
    heights = jnp.maximum(cloud.values.ravel() - middle, -5 - 6 * (high - middle))
    shape = local_shape(cloud.chart, cloud.points.reshape(-1, size), heights)

    along, axes, bends = matmul(shape.axes.T, shape.slope), shape.axes, shape.bends
    step = matmul(axes, along / jnp.maximum(jnp.maximum(bends, jnp.abs(along) / spread(size)), 0.2))
    # A real number's standard error may be far above its size.
    wide = 2 * jnp.linalg.norm(shape.chart.root, axis=1)
    scales = coordinates.scales(jnp.maximum(jnp.abs(shape.chart.centre), wide))
    chart = shape.chart.moved(step, axes / jnp.sqrt(jnp.clip(bends, 0.4, 16))[None], scales)
    moved = cloud._replace(chart=chart, summit=(summit := _summit(shape, cloud.summit.level)))
    precise = (summit.noise < _POSITION_ERROR * size**0.5) & (
        shape.bend_errors < _CURVATURE_ERROR * bends
    ).all()
    done = (summit.settled & precise & (count >= _FEWEST_ROUNDS)) | (count >= _MOST_ROUNDS)
    # Where most of the cloud was impossible, it was too wide.
    narrowed = cloud._replace(
        chart=cloud.chart._replace(root=cloud.chart.root / 3, bend=jnp.zeros_like(chart.bend))
    )
    return select(all_finite(chart), moved, narrowed)._replace(done=done)


def _summit(shape: Shape, level: Level) -> Summit:
    chart, bends = shape.chart, shape.bends
    definite = (bends > 2 * shape.bend_errors).all()
    inverse_root = shape.axes / jnp.sqrt(jnp.where(definite, bends, jnp.maximum(bends, 0.05)))[None]
    white, white_noise = (
        matmul(inverse_root.T, shape.slope),
        matmul(matmul(inverse_root.T, shape.slope_noise), inverse_root),
    )
    distance, noise = jnp.linalg.norm(white), jnp.sqrt(jnp.trace(white_noise))
    top, root = matmul(inverse_root, white), matmul(chart.root, inverse_root)
    # A polynomial says little about a maximum that is off its cloud's centre, or much narrower.
    inside = (jnp.abs(top).max() < spread(len(top)) / 2) & (bends[-1] < 2.5)
    return Summit(
        position=chart.centre,
        level=level,
        root=root,
        definite=definite,
        step=chart.position(top) - chart.centre,
        distance=distance,
        step_noise=matmul(matmul(root, white_noise), root.T),
        noise=noise,
        settled=definite & inside,
    )
