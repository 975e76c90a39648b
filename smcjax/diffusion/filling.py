"""Paths between known points: of a layered Brownian bridge, and of a diffusion."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from smcjax.core.parameters import make_feasible
from smcjax.core.status import Code, Status, warn_of
from smcjax.core.trees import select, without_derivative
from smcjax.data.options import check_count
from smcjax.data.reading import read_array, read_times
from smcjax.data.types import Rows
from smcjax.diffusion.bridges.exact import DEFAULT_CAP, NO_DERIVATIVE, until_accepted
from smcjax.diffusion.bridges.layers import draw_layers, next_point, try_next_point
from smcjax.diffusion.bridges.poisson import Bridges, Codes, GeneralisedPoisson, Points, code_when
from smcjax.diffusion.checks import read_bridges, read_diffusion, read_grid
from smcjax.diffusion.cox import CoxProcess
from smcjax.diffusion.dynamics import Dynamics
from smcjax.diffusion.model import Diffusion
from smcjax.runtime.compile.programs import jitted
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise

# A Brownian bridge strays this far, in units of √duration, with a chance of exp(-32).
_BRIDGE_REACH = 4.0


class LayeredBridge(eqx.Module):
    """Brownian bridges at the times asked for, each with a box that holds its whole path."""

    paths: Float[Array, "n time *d"]
    layer: Int[Array, "n *d"]
    lower: Float[Array, "n *d"]
    upper: Float[Array, "n *d"]
    status: Status


class FilledPaths(eqx.Module):
    """The paths at the new times; all NaN if `status` is a failure."""

    paths: Float[Array, "path time *d"]
    status: Status


def layered_bridge(
    start: ArrayLike,
    end: ArrayLike,
    duration: ArrayLike,
    times: Rows,
    *,
    key: PRNGKeyArray,
    n_draws: int = 1,
    layer_width: float = 1.5,
    cap: int = 10_000,
) -> LayeredBridge:
    """Draw the layers of Brownian bridges, and then their values at `times` given the layers.

    In layer j a component strays beyond its end points by between j - 1 and j times `layer_width`
    √duration (Beskos, Papaspiliopoulos and Roberts, 2008).

    Args:
        start: the point at which the bridge starts, a scalar or a vector.
        end: the point at which it ends, of the same shape.
        duration: the time t between the two ends.
        times: the times at which values are wanted, in order, from 0 to `duration`.
        key: a JAX random key.
        n_draws: the number of bridges.
        layer_width: how far each layer reaches beyond the last, in units of √duration. It must be
            at least 1/√3.
        cap: the most attempts for one point. More give the status `CAP_REACHED`.

    Returns:
        An object with five fields. `paths` is shaped (draw, time, ...), and `layer` holds the j of
        each component of each draw. `lower` and `upper` are the corners of the box that holds each
        whole path, and `status` says how the call ended.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> found = sj.layered_bridge(0.0, 1.0, 2.0, [0.5, 1.5], key=jax.random.key(0), n_draws=4)
        >>> print(found.paths.shape, (found.paths < found.upper[:, None]).all())
        (4, 2) True
    """
    settings = GeneralisedPoisson(layer_width=layer_width, cap=cap)
    bridges, shape = read_bridges(start, end, duration, n_draws)
    times = jnp.asarray(read_grid(times, "times", 0, duration), float)
    found = _layered(settings, shape, bridges.repeat(n_draws), times, key)
    warn_of(found.status)
    return found


@jitted
def _layered(
    settings: GeneralisedPoisson, shape: tuple[int, ...], bridges: Bridges, times: Array, key: Array
) -> LayeredBridge:
    bridges, times = without_derivative((bridges, times), NO_DERIVATIVE)
    noise, width, n = Noise.from_key(key), settings.layer_width, len(bridges.start)
    layers = draw_layers(bridges.standard_end, width, noise)

    def advance(
        state: tuple[Array, Array], inputs: tuple[Array, Array, Noise]
    ) -> tuple[tuple, tuple]:
        gap, rest, noise = inputs

        def attempt(job: tuple, _: Array, noise: Noise) -> tuple[tuple, Array, Codes]:
            (here, must_leave), end, layers = job
            *moved, accepted = try_next_point(
                here, end, gap, rest, layers, must_leave, width, noise
            )
            return tuple(moved), accepted, jnp.zeros(len(here), jnp.int32)

        jobs, known = (state, bridges.standard_end, layers), jnp.full(n, (gap == 0) | (rest == 0))
        state, _, _, codes = until_accepted(attempt, jobs, state, known, noise, settings.cap)
        return state, (jnp.where(rest == 0, bridges.standard_end, state[0]), codes.max())

    shares = times / bridges.duration[0]
    gaps, noises = jnp.diff(shares, prepend=0.0), jax.vmap(noise.child)(jnp.arange(len(times)))
    first = jnp.zeros(bridges.start.shape), layers.number > 1
    points, codes = jax.lax.scan(advance, first, (gaps, 1 - shares, noises))[1]

    def restore(standard: Points) -> Array:
        return (bridges.start + bridges.scale * standard).reshape(n, *shape)

    paths, code = jax.vmap(restore, out_axes=1)(points), codes.max(initial=0)
    box = restore(layers.lower), restore(layers.upper)
    return LayeredBridge(
        paths, layers.number.reshape(n, *shape), *box, Status.when(code != Code.OK, code)
    )


def fill_paths(
    model: Diffusion,
    paths: Rows,
    times: Rows,
    new_times: Rows,
    *,
    key: PRNGKeyArray,
    y: Rows | None = None,
    cap: int = DEFAULT_CAP,
) -> FilledPaths:
    """Draw a diffusion exactly at `new_times`, given its values at `times`.

    Brownian bridges are proposed, and accepted with a chance proportional to exp(-∫φ), or
    exp(-∫(φ + intensity)) for a `CoxProcess` (Fearnhead et al., 2008, section 6). That chance falls
    exponentially with the length of a gap, so split a long one with missing rows first.

    Args:
        model: the `Diffusion`.
        paths: the known values, shaped (path, time, ...), such as `smooth(...).paths`.
        times: the times of the known values, of which there are at least two.
        new_times: the times to draw at, in order and within the span of `times`.
        key: a JAX random key.
        y: the rows of a `CoxProcess`. They are needed only if some are missing.
        cap: the most attempts for one point. More give the status `CAP_REACHED`.

    Returns:
        An object with two fields. `paths` holds the values at `new_times`, shaped (path, time,
        ...), and `status` says how the call ended. After a failure all the values are NaN.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model, key = sj.models.SineDiffusion(), jax.random.key(0)
        >>> filled = sj.fill_paths(model, [[0.0, 1.0]], [0.0, 1.0], [0.25, 0.5, 0.75], key=key)
        >>> filled.paths.shape
        (1, 3)
    """
    check_count("cap", cap)
    model, paths = read_diffusion(model, Diffusion), jnp.asarray(read_array(paths, "paths"), float)
    known = read_array(times, "times")
    if paths.ndim < 2 or paths.shape[1] < 2:
        raise ValueError(
            f"`paths` must be shaped (path, time, ...) with two times or more, got {paths.shape}."
        )
    read_times(known, paths.shape[1], allow_ties=True)
    wanted = read_grid(new_times, "new_times", known[0], known[-1])
    observing = None
    if isinstance(model, CoxProcess):
        rows = jnp.zeros(len(known)) if y is None else jnp.asarray(read_array(y, "y"), float)
        observing = ~jnp.isnan(rows.reshape(len(known)))
    grids = jnp.asarray(known - known[0], float), jnp.asarray(wanted - known[0], float)
    filled = _fill(model, paths, *grids, observing, key, cap)
    warn_of(filled.status)
    return filled


@jitted
def _fill(
    model: Diffusion,
    paths: Array,
    times: Array,
    new_times: Array,
    observing: Array | None,
    key: Array,
    cap: int,
) -> FilledPaths:
    model, paths = without_derivative((model, paths), NO_DERIVATIVE)
    model, valid = make_feasible(model)
    plain = Dynamics(model, paths.shape[2:])
    known = jax.vmap(jax.vmap(plain.to_unit), 1)(paths)

    def advance(last: tuple[Array, Array], inputs: tuple[Array, Noise]) -> tuple[tuple, tuple]:
        time, noise = inputs
        row = jnp.clip(jnp.searchsorted(times, time), 1, len(times) - 1)
        # The path is Markov, so only the nearest known point on each side matters.
        since, start = select(last[0] > times[row - 1], last, (times[row - 1], known[row - 1]))
        dynamics = Dynamics(model, plain.shape, None if observing is None else observing[row])
        point, code = _between(
            dynamics, start, known[row], time - since, times[row] - time, noise, cap
        )
        return (time, point), (jax.vmap(plain.from_unit)(point), code)

    noises = jax.vmap(Noise.from_key(key).child)(jnp.arange(len(new_times)))
    points, codes = jax.lax.scan(advance, (times[0], known[0]), (new_times, noises))[1]
    disordered = ~(jnp.diff(new_times, prepend=0.0, append=times[-1]) >= 0).all()
    code = jnp.where(disordered, Code.INVALID_DATA, codes.max(initial=0))
    code = jnp.where(valid, code, Code.INVALID_PARAMETER)
    filled = jnp.where(code == Code.OK, jnp.swapaxes(points, 0, 1), jnp.nan)
    return FilledPaths(filled, Status.when(code != Code.OK, code))


def _between(
    dynamics: Dynamics, start: Points, end: Points, gap: Array, rest: Array, noise: Noise, cap: int
) -> tuple[Points, Array]:
    """The diffusion bridge after `gap`, with `rest` to go."""
    estimator, duration = GeneralisedPoisson("gpe1", cap=cap), gap + rest
    reach = _BRIDGE_REACH * jnp.sqrt(duration)
    floor = jax.vmap(dynamics.bounds)(
        jnp.minimum(start, end) - reach, jnp.maximum(start, end) + reach
    )[0]

    def attempt(job: tuple, _: Array, noise: Noise) -> tuple[Points, Array, Codes]:
        start, end, floor = job
        point, n = next_point(start, end, gap, rest, noise), len(start)
        lengths = jnp.repeat(jnp.stack([gap, rest]), n)
        halves = Bridges(jnp.vstack([start, point]), jnp.vstack([point, end]), lengths)
        # As in `GeneralisedPoisson.estimate`, the layers take a substream of the bridges' noise.
        own = noise.substream(streams.EXACT_BRIDGES)
        layers, lower, upper = estimator.layered_bounds(dynamics, halves, own)
        lower = jnp.maximum(lower, jnp.tile(floor, 2))
        threshold = jnp.log(noise.uniform((2 * n,))) - jnp.tile(floor, 2) * lengths
        estimate = estimator.given_bounds(dynamics, halves, lower, upper, own, layers, threshold)
        code = jnp.maximum(estimate.code, code_when(jnp.isnan(estimate.log_abs), Code.NOT_A_NUMBER))
        accepted = (estimate.log_abs > threshold).reshape(2, n).all(axis=0)
        return point, accepted, code.reshape(2, n).max(axis=0)

    known = jnp.full(len(start), ~((gap > 0) & (rest > 0)))
    first = jnp.where(rest == 0, end, start)
    last = until_accepted(attempt, (start, end, floor), first, known, noise, cap)
    return last.value, last.code.max()
