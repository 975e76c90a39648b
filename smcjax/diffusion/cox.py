"""Cox processes: events that arrive at a rate set by a diffusion."""

from typing import ClassVar, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray
from numpyro.distributions import constraints

from smcjax.core.model import Law, Step
from smcjax.core.parameters import make_feasible
from smcjax.core.status import Code, Status, warn_of
from smcjax.core.trees import is_traced, without_derivative
from smcjax.data.options import check_count
from smcjax.data.types import Rows
from smcjax.diffusion.bridges.envelope import REACH
from smcjax.diffusion.bridges.exact import DEFAULT_CAP, NO_DERIVATIVE, propagate
from smcjax.diffusion.bridges.poisson import code_when, outside
from smcjax.diffusion.checks import read_diffusion, read_grid
from smcjax.diffusion.dynamics import Dynamics
from smcjax.diffusion.model import Diffusion, State
from smcjax.runtime.compile.programs import jitted
from smcjax.runtime.random.noise import Noise


class CoxProcess(Diffusion):
    """A Poisson process whose intensity is a function of a diffusion.

    The state follows dX = ∇A(X) dt + dB, as for a `Diffusion`, and events arrive at the rate
    `intensity(X)`. Subclass it and give `initial`, `potential`, `phi_bounds`, `intensity` and
    `intensity_bounds`. `RandomWeight` filters it, and `simulate_events` draws its events.

    A row of `y` holds the number of events at exactly its time, and says that there were none since
    the row before. NaN says that nothing was observed since then. `event_rows` makes such rows.
    """

    allows_tied_times: ClassVar[bool] = True
    _has_events: ClassVar[bool] = True

    def intensity(self, x: State) -> ArrayLike:
        raise self._undefined("intensity(self, x)", "a rate")

    def intensity_bounds(self, lower: State, upper: State) -> tuple[ArrayLike, ArrayLike]:
        """A lower and an upper bound of the intensity on the box between two states."""
        raise self._undefined("intensity_bounds(self, lower, upper)", "two numbers")

    def observation(self, x: State, step: Step) -> Law:
        return _EventCount()

    def log_events(self, x: State, count: Float[Array, ""]) -> Float[Array, ""]:
        """The factor of the likelihood for `count` events while the state is x."""
        return count * jnp.log(jnp.where(count == 0, 1, jnp.sum(self.intensity(x))))


class _EventCount(eqx.Module):
    """Events have no law at a fixed time: a draw is missing, and there is no density."""

    support: ClassVar = constraints.nonnegative_integer

    def sample(self, key: PRNGKeyArray) -> Float[Array, ""]:
        return jnp.full((), jnp.nan)

    def log_prob(self, value: ArrayLike) -> NoReturn:
        raise TypeError(
            "The likelihood of a CoxProcess depends on the whole path between events, and this "
            "method sees one state. Use RandomWeight."
        )


def event_rows(
    events: Rows, start: float, end: float, *, every: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Turn the times of the events of a `CoxProcess` into rows of data.

    Args:
        events: the times of the events, in order. They may be tied, and there may be none.
        start: the time at which observation began, which gets the first row.
        end: the time at which it ended, which gets the last row.
        every: add rows this far apart, at which results are wanted too.

    Returns:
        The NumPy arrays `(y, times)` to pass to a verb such as `filter`. Each entry of `y` counts
        the events at exactly that time.

    Example:
        >>> import smcjax as sj
        >>> y, times = sj.event_rows([0.25, 0.5, 0.5], start=0.0, end=2.0)
        >>> y.tolist(), times.tolist()
        ([0, 1, 2, 0], [0.0, 0.25, 0.5, 2.0])
    """
    _check_window(start, end)
    events = np.asarray(read_grid(events, "events", start, end))
    if not (every is None or every > 0):
        raise ValueError(f"`every` must be a positive time or None, got {every!r}.")
    marks = np.append(start if every is None else np.arange(start, end, every), end)
    times, rows = np.unique(np.concatenate([events, marks]), return_inverse=True)
    return np.bincount(rows[: len(events)], minlength=len(times)), times


def _check_window(start: float, end: float) -> None:
    if not is_traced((start, end)) and not -np.inf < start < end < np.inf:
        raise ValueError(f"`start` must be a finite time before `end`, got {start} and {end}.")


class Events(eqx.Module):
    """The first `count` entries are the events and the state at each; the rest are NaN."""

    times: Float[Array, " max_events"]
    states: Float[Array, "max_events *d"]
    count: Int[Array, ""]
    status: Status


def simulate_events(
    model: CoxProcess, start: float, end: float, *, key: PRNGKeyArray, max_events: int = 10_000
) -> Events:
    """Draw the events of a `CoxProcess` from `start` to `end` exactly, by thinning.

    Args:
        model: the `CoxProcess`. Its initial law is that of the state at `start`.
        start: the time at which observation begins.
        end: the time at which it ends.
        key: a JAX random key.
        max_events: the length of the result's arrays. More events give the status `CAP_REACHED`.

    Returns:
        An object with four fields. `count` is the number of events. The first `count` entries of
        `times` and `states` are the events and the state at each, and the rest are NaN. `status`
        says how the call ended.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.OrnsteinUhlenbeckCox(rho=0.5, beta=2.0)
        >>> events = sj.simulate_events(model, 0.0, 1.0, key=jax.random.key(0), max_events=100)
        >>> print(events.times.shape, (events.times <= 1).sum() == events.count)
        (100,) True
    """
    check_count("max_events", max_events)
    _check_window(start, end)
    window = jnp.asarray(start, float), jnp.asarray(end - start, float)
    events = _thin(read_diffusion(model, CoxProcess), *window, key, max_events)
    warn_of(events.status)
    return events


class _Thinning(NamedTuple):
    events: Events
    x: Array
    elapsed: Array
    horizon: Array
    iteration: Array


@jitted
def _thin(
    model: CoxProcess, start: Array, length: Array, key: PRNGKeyArray, max_events: int
) -> Events:
    model, valid = make_feasible(without_derivative(model, NO_DERIVATIVE))
    noise, zero = Noise.from_key(key), jnp.zeros(())
    state = model.initial(Step(jnp.zeros((), int), start, zero, None, zero)).sample(noise.key())
    dynamics = Dynamics(model, jnp.shape(state))

    def advance(now: _Thinning) -> _Thinning:
        events, x, elapsed, horizon, iteration = now
        draws, left = noise.child(iteration), length - elapsed
        horizon = jnp.minimum(horizon, left)
        # As for an envelope, the path stays in this box if the drift covers little of it.
        box = x - REACH * jnp.sqrt(horizon), x + REACH * jnp.sqrt(horizon)
        (least, most), (lower, upper) = dynamics.intensity_bounds(*box), dynamics.bounds(*box)
        stiffness = jnp.maximum(
            jnp.maximum(2 * upper, (dynamics.drift(x) ** 2).sum()) / 4, upper - lower
        )
        fits = (stiffness * horizon <= 1) & (most * horizon <= 4)

        wait, uniform = draws.uniform((2,))
        wait = -jnp.log(wait) / most
        candidate = fits & (wait < horizon)
        step_size = jnp.where(candidate, wait, jnp.where(fits, horizon, 0))
        moved, codes = propagate(dynamics, x[None], step_size, draws, DEFAULT_CAP)
        x, elapsed = moved[0], jnp.where(step_size == left, length, elapsed + step_size)
        intensity = dynamics.intensity(x)
        hit = candidate & (uniform * most < intensity)

        broken = outside(intensity, least, most) | jnp.isnan(intensity) | (most < 0)
        stuck = (events.count + hit > max_events) | (iteration > 1000 * max_events + DEFAULT_CAP)
        code = jnp.maximum(
            code_when(broken, Code.BOUND_VIOLATED), code_when(stuck, Code.CAP_REACHED)
        )
        code = jnp.maximum(code, jnp.maximum(codes[0], code_when(horizon == 0, Code.CAP_REACHED)))
        slot = jnp.where(hit, events.count, max_events)
        events = Events(
            events.times.at[slot].set(start + elapsed, mode="drop"),
            events.states.at[slot].set(dynamics.from_unit(x), mode="drop"),
            events.count + hit,
            Status.when(code != Code.OK, code),
        )
        return _Thinning(events, x, elapsed, horizon * jnp.where(fits, 1.2, 0.5), iteration + 1)

    blank = jnp.full(max_events, jnp.nan), jnp.full((max_events, *dynamics.shape), jnp.nan)
    none = Events(*blank, jnp.int32(0), Status.when(~valid, Code.INVALID_PARAMETER))
    first = _Thinning(none, dynamics.to_unit(jnp.asarray(state, float)), zero, length, jnp.int32(0))
    return jax.lax.while_loop(
        lambda now: (now.elapsed < length) & now.events.status.ok, advance, first
    ).events
