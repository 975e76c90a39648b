"""Unbiased estimates of E exp(-∫ g(W)) over Brownian bridges, for a batch of bridges at once.

For any constant U, and κ points ψ uniform on [0, t] with κ drawn from p,

    exp(-U t) tᵏ / (κ! p(κ)) ∏ (U - g(W_ψ))

has that mean (Fearnhead, Papaspiliopoulos and Roberts, 2008, section 4). It is positive if U bounds
g along the path. The identity holds for every U, g and pair of end points with p held fixed, so its
derivative is unbiased too.
"""

import math
from typing import NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from smcjax.core.status import Code
from smcjax.core.trees import derivative_of, detach, is_traced, select
from smcjax.data.options import check_choice, check_count
from smcjax.diffusion.bridges.layers import Layers, draw_layers, next_point, try_next_point
from smcjax.diffusion.bridges.loops import batched_while
from smcjax.runtime.random import streams
from smcjax.runtime.random.noise import Noise

Scalar = Float[Array, ""]
Point = Float[Array, " d"]
Points = Float[Array, "n d"]
Values = Float[Array, " n"]
Codes = Int[Array, " n"]

# Added to U t. A tight bound would give factors of zero, and no points where g is flat.
_MARGIN = 0.005
# Equation (25) gives γ = 0 where the straight line runs along a peak of g, and so a bias.
# It is kept above this share of (U - L) t, or this number of points if that is less.
_LEAST_SHARE, _LEAST_POINTS = 0.1, 0.25


class Integrand(Protocol):
    """A function g of a flat vector, with a lower and an upper bound on any box."""

    def value(self, x: Point) -> Scalar: ...

    def bounds(self, lower: Point, upper: Point) -> tuple[Array, Array]: ...


class Bridges(NamedTuple):
    """A batch of Brownian bridges, each given by its flat end points and its duration."""

    start: Points
    end: Points
    duration: Values

    def repeat(self, n: int) -> "Bridges":
        return jax.tree.map(lambda leaf: jnp.repeat(leaf, n, axis=0), self)

    @property
    def scale(self) -> Float[Array, "n 1"]:
        instant = self.duration[:, None] == 0
        return jnp.where(instant, 0, jnp.sqrt(jnp.where(instant, 1, self.duration[:, None])))

    @property
    def standard_end(self) -> Points:
        return (self.end - self.start) / jnp.where(self.scale == 0, 1, self.scale)


class Product(NamedTuple):
    """∏ scale (ceiling - g(W)) / (1 + k decay), over random points k = 0, 1, ... of a bridge.

    Attributes:
        rate: the mean number of points.
        lower, upper: the bounds that g is checked against.
        stop_below: stop as soon as the log of the product is below this.
    """

    ceiling: Values
    scale: Values
    rate: Values
    lower: Values
    upper: Values
    stop_below: Values | None = None


class LogEstimate(NamedTuple):
    """An estimate by its log absolute value and sign, its number of points, and a status code."""

    log_abs: Values
    negative: Bool[Array, " n"]
    n_points: Int[Array, " n"]
    code: Codes


class _Skeleton(NamedTuple):
    estimate: LogEstimate
    here: Points
    left: Values
    gap: Values
    attempts: Int[Array, " n"]
    must_leave: Bool[Array, "n d"] | None


def code_when(condition: Array, code: Code) -> Array:
    """The status code where the condition holds, and `OK` elsewhere."""
    return jnp.where(condition, jnp.int32(code), jnp.int32(Code.OK))


def outside(value: Array, lower: Array, upper: Array) -> Array:
    """Whether a value breaks its bounds by more than rounding explains."""
    slack = 256 * jnp.finfo(value.dtype).eps * jnp.maximum(jnp.abs(value), jnp.abs(upper))
    slack += 256 * jnp.finfo(value.dtype).eps
    return (value < lower - slack) | (value > upper + slack)


def check_range(lower: Array, upper: Array, duration: Array, cap: int) -> Array:
    """A status code for bounds that are out of order or NaN, or too far apart to work with."""
    too_wide = code_when(~((upper - lower) * duration <= cap), Code.CAP_REACHED)
    disordered = outside(lower, lower, upper) | jnp.isnan(lower) | jnp.isnan(upper)
    return jnp.where(disordered, jnp.int32(Code.BOUND_VIOLATED), too_wide)


def global_bounds(g: Integrand, size: int) -> tuple[Array, Array, bool | Array]:
    """The bounds on the whole space, and whether they are finite: a bool if known when tracing."""
    with jax.ensure_compile_time_eval():
        lower, upper = detach(g.bounds(jnp.full(size, -jnp.inf), jnp.full(size, jnp.inf)))
        finite = jnp.isfinite(lower) & jnp.isfinite(upper)
    return lower, upper, finite if is_traced(finite) else bool(finite)


def poisson_product(
    g: Integrand,
    bridges: Bridges,
    product: Product,
    noise: Noise,
    cap: int,
    *,
    decay: float = 0.0,
    layers: Layers | None = None,
    width: float = 1.0,
) -> LogEstimate:
    """Evaluate the product on each bridge, whose skeleton is drawn in time order.

    The points come from a Poisson process. If `decay` is 1/β > 0 they come from a Pólya process,
    whose count is negative binomial with dispersion β. Given their number, both are uniform.
    """

    def wait(rate: Values, elapsed: Array | float, count: Array | int, noise: Noise) -> Values:
        # Two normals are cheaper than a uniform and its float64 logarithm.
        first, second = noise.substream(streams.POISSON_TIMES).normal((2, len(rate)))
        exponential = (first**2 + second**2) / 2 + jnp.finfo(rate.dtype).tiny
        if decay == 0:
            return exponential / rate
        return (1 / (decay * rate) + elapsed) * jnp.expm1(exponential / (1 / decay + count))

    def step(job: tuple, path: _Skeleton, noise: Noise) -> _Skeleton:
        start, scale, end, product, layers = job
        estimate, rest = path.estimate, jnp.maximum(path.left - path.gap, 0)
        ends = path.here, detach(end), path.gap[:, None], rest[:, None]
        if layers is None:
            point, must_leave, taken = next_point(*ends, noise), None, jnp.ones(len(rest), bool)
        else:
            assert path.must_leave is not None
            point, must_leave, taken = try_next_point(*ends, layers, path.must_leave, width, noise)
        value = jax.vmap(g.value)(
            start + scale * (point + (1 - rest[:, None]) * derivative_of(end))
        )
        factor = product.scale * (product.ceiling - value) / (1 + decay * estimate.n_points)
        violated = code_when(outside(value, product.lower, product.upper), Code.BOUND_VIOLATED)
        estimate = LogEstimate(
            estimate.log_abs + jnp.log(jnp.abs(factor)),
            estimate.negative ^ (factor < 0),
            estimate.n_points + 1,
            violated,
        )
        gap = wait(product.rate, 1 - rest, estimate.n_points, noise)
        if product.stop_below is not None:
            gap = jnp.where(estimate.log_abs < product.stop_below, jnp.inf, gap)
        moved = _Skeleton(estimate, point, rest, gap, path.attempts, must_leave)
        if layers is not None:
            moved = jax.vmap(select)(taken, moved, path)
        return moved._replace(attempts=path.attempts + 1)

    def unfinished(path: _Skeleton) -> Array:
        return (path.gap < path.left) & (path.estimate.code == Code.OK)

    n, zeros = len(bridges.start), jnp.zeros(len(bridges.start), jnp.int32)
    first = _Skeleton(
        LogEstimate(jnp.zeros(n), jnp.zeros(n, bool), zeros, zeros),
        jnp.zeros(bridges.start.shape),
        jnp.ones(n),
        wait(product.rate, 0.0, 0, noise),
        zeros,
        None if layers is None else layers.number > 1,
    )
    jobs = bridges.start, bridges.scale, bridges.standard_end, product, layers
    last = batched_while(
        step, lambda path: unfinished(path) & (path.attempts < cap), jobs, first, noise
    )
    code = last.estimate.code + code_when(unfinished(last), Code.CAP_REACHED)
    return last.estimate._replace(code=code)


class GeneralisedPoisson(eqx.Module):
    """The settings of a generalised Poisson estimator; see `generalised_poisson_estimator`."""

    variant: str = eqx.field(static=True, default="gpe2")
    layered: bool | None = eqx.field(static=True, default=None)
    dispersion: float = eqx.field(static=True, default=10.0)
    layer_width: float = eqx.field(static=True, default=1.5)
    cap: int = eqx.field(static=True, default=10_000)
    # None takes g at the two ends, which on a short bridge tells well enough how many to draw.
    line_points: int | None = eqx.field(static=True, default=2)

    def __check_init__(self) -> None:
        check_choice("estimator", self.variant, ("gpe1", "gpe2"))
        check_choice("layered", self.layered, (None, True, False))
        check_count("cap", self.cap)
        if self.line_points is not None:
            check_count("line_points", self.line_points)
        if not 0 < self.dispersion < math.inf:
            raise ValueError(f"`dispersion` must be a positive number, got {self.dispersion!r}.")
        if not self.layer_width >= 1 / math.sqrt(3):
            raise ValueError(f"`layer_width` must be at least 1/√3, got {self.layer_width!r}.")

    def estimate(self, g: Integrand, bridges: Bridges, noise: Noise) -> LogEstimate:
        n, size = bridges.start.shape
        lower, upper, bounded = global_bounds(g, size)

        def shortcut() -> LogEstimate:
            return self.given_bounds(g, bridges, jnp.full(n, lower), jnp.full(n, upper), noise)

        def with_layers() -> LogEstimate:
            layers, lower, upper = self.layered_bounds(g, bridges, noise)
            return self.given_bounds(g, bridges, lower, upper, noise, layers)

        if self.layered is not None:
            bounded = not self.layered
        if isinstance(bounded, bool):
            return shortcut() if bounded else with_layers()
        return jax.lax.cond(bounded, shortcut, with_layers)

    def layered_bounds(
        self, g: Integrand, bridges: Bridges, noise: Noise
    ) -> tuple[Layers, Values, Values]:
        bridges = detach(bridges)
        layers = draw_layers(
            bridges.standard_end, self.layer_width, noise.substream(streams.LAYERS)
        )
        box = (bridges.start + bridges.scale * wall for wall in (layers.lower, layers.upper))
        return layers, *detach(jax.vmap(g.bounds)(*box))

    def _along_line(self, g: Integrand, bridges: Bridges) -> tuple[Float[Array, "k n"], Values]:
        """g at some points of the straight line, and its mean there, which (25) needs."""
        if self.line_points is None:
            values = jnp.stack([jax.vmap(g.value)(end) for end in bridges[:2]])
            return values, (values[0] + values[1]) / 2
        nodes, weights = np.polynomial.legendre.leggauss(self.line_points)
        shares = jnp.asarray((nodes + 1) / 2, float)[:, None, None]
        points = bridges.start[None] + shares * (bridges.end - bridges.start)[None]
        values = jax.vmap(jax.vmap(g.value))(points)
        return values, (jnp.asarray(weights / 2, float)[:, None] * values).sum(axis=0)

    def given_bounds(
        self,
        g: Integrand,
        bridges: Bridges,
        lower: Values,
        upper: Values,
        noise: Noise,
        layers: Layers | None = None,
        stop_below: Values | None = None,
    ) -> LogEstimate:
        """The estimate, where g is known to lie between `lower` and `upper` along the path.

        With GPE-1, no factor exceeds 1, so one may stop at a log estimate under `stop_below`.
        """
        start, end, duration = bridges
        time = detach(duration)
        code = check_range(lower, upper, time, self.cap)
        lower, upper = (jnp.where(code == Code.OK, bound, 0) for bound in (lower, upper))
        ceiling = upper + _MARGIN / jnp.where(time > 0, time, 1)
        on_line, typical = self._along_line(g, bridges)

        mean = jnp.maximum(ceiling - lower, 0) * time
        if self.variant == "gpe1":
            log_constant, growth, decay = mean, jnp.ones(()), 0.0
        else:
            broken = jax.vmap(outside, (0, None, None))(on_line, lower, upper).any(axis=0)
            code = jnp.where(code == Code.OK, code_when(broken, Code.BOUND_VIOLATED), code)
            least = jnp.minimum(_LEAST_SHARE * mean, _LEAST_POINTS)
            mean = jnp.clip((ceiling - detach(typical)) * time, least, mean)
            decay = 1 / self.dispersion
            growth = 1 + decay * mean
            log_constant = self.dispersion * jnp.log1p(decay * mean)

        # A ceiling that moves with g takes most of the noise out of the derivative.
        ceiling += derivative_of(typical)
        log_constant -= ceiling * duration
        product = Product(
            ceiling,
            duration * growth / jnp.where(mean > 0, mean, 1),
            jnp.where((code == Code.OK) & (mean > 0), mean, 0),
            lower,
            upper,
            None if stop_below is None else stop_below - log_constant,
        )
        estimate = poisson_product(
            g, bridges, product, noise, self.cap, decay=decay, layers=layers, width=self.layer_width
        )
        code = jnp.maximum(
            jnp.maximum(code, estimate.code), code_when(estimate.negative, Code.BOUND_VIOLATED)
        )
        # A NaN end point is not the fault of the bounds.
        lost = jnp.isnan(start + end).any(axis=1)
        code = jnp.where(lost, jnp.int32(Code.NOT_A_NUMBER), code)
        log_abs = estimate.log_abs + log_constant
        return LogEstimate(log_abs, jnp.zeros_like(lost), estimate.n_points, code)
