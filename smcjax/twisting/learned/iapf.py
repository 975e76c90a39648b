"""The iterated auxiliary particle filter (Guarniero, Johansen and Lee, 2017).

A twisted filter is run, ψ is refitted to its particles backwards in time, and the two alternate
until the likelihood estimates settle (Olsen, 2022, algorithms 6 to 8).
"""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from smcjax.core.model import Model
from smcjax.core.results import Estimate
from smcjax.core.status import Code, Status
from smcjax.core.trees import all_finite, detach, prepend, select, take
from smcjax.data.options import check_choice, check_count, check_positive, check_share
from smcjax.gaussian.mode import LogJoint
from smcjax.gaussian.quadratic import Scalar
from smcjax.laws.rows import Data
from smcjax.laws.shapes import example_state
from smcjax.particle.loop import LogWeights, Population
from smcjax.particle.method import Plan, check_history
from smcjax.runtime.random.noise import Noise
from smcjax.twisting.learned.method import Learned, PilotTwisted, check_gaussian_states
from smcjax.twisting.learned.mixture import MixtureProposal, MixtureRow, TwistMixture
from smcjax.twisting.learned.regression import (
    OBJECTIVES,
    POINTS_PER_COEFFICIENT,
    TwistRegression,
    n_coefficients,
)
from smcjax.twisting.twist import check_shape, fit_twist
from smcjax.twisting.window import Window

_NEWTON_STEPS = 200
# The defensive constant where the posterior has one mode, and where it may have several.
_SMALL_CONSTANT, _LARGE_CONSTANT = 0.002, 0.2


class Search(NamedTuple):
    """The state of algorithm 8. The histories have one entry for each pilot run.

    Attributes:
        best: the twist behind the highest estimate, which is used if the rule is never met.
        grow: whether the number of particles is due to be doubled.
    """

    psi: TwistMixture
    best: TwistMixture
    constant: Float[Array, ""]
    estimates: Float[Array, " iteration"]
    ess: Float[Array, " iteration"]
    sizes: Int[Array, " iteration"]
    count: Int[Array, ""]  # type: ignore[assignment]
    converged: Bool[Array, ""]
    grow: Bool[Array, ""]

    @property
    def twist(self) -> TwistMixture:
        return select(self.converged, self.psi, self.best)

    @property
    def status(self) -> Status:
        return Status.when(~self.converged, Code.NOT_CONVERGED)

    @property
    def details(self) -> dict[str, Array]:
        return {
            "iterations": self.count,
            "n_particles": self.sizes.max(),
            "log_likelihood_history": self.estimates,
            "ess_history": self.ess,
            "n_particles_history": self.sizes,
        }


class IAPF(PilotTwisted):
    """The iterated auxiliary particle filter, which learns its twist from its own particles.

    The twist ψₜ(x) stands for p(yₜ, yₜ₊₁, … | xₜ = x), and steers the particles. Pilot runs
    alternate with backward fits of ψ (Guarniero, Johansen and Lee, 2017; Olsen, 2022, algorithms 6
    to 8).

    It serves Gaussian initial and transition laws with any mean, and does not run online. The
    estimate comes from a last run with fresh random numbers, so the likelihood is unbiased whatever
    the fit did. As for `Twisted`, the moments of `filter` come from a second run that sees one
    observation at a time.

    Args:
        n_particles: the number of particles in each pilot and in the last run, before any doubling.
        ess_threshold: resample when the effective sample size falls below this share of the
            particles. A threshold of 0 never resamples, and 1 always does.
        resampling: the scheme, which is "systematic", "stratified", "multinomial" or "residual".
        family: the form of the twist's curvature, "diagonal" or "full". "auto" is full if there are
            eight particles for each coefficient.
        n_components: the number of Gaussian shapes in ψ.
        defensive: the constant added to ψ, relative to the predictive mean of the rest. By default
            it is 0.2 where the posterior may have several modes, and otherwise 0.002.
        objective: what the fit minimises. "distance" is Olsen's (4.17), "regularised" his (4.16)
            with a penalty on the scale of ψ, and "log" least squares on the log scale (Heng et al.,
            2020).
        optimiser: an optax optimiser for the distance; by default clipped Gauss-Newton steps.
        optimiser_steps: the optimiser's steps at each row; by default 3, or 20 for a mixture.
        start: the first pilot is a "bootstrap" filter, or has the "laplace" twist. "auto" takes the
            latter if the states are linear and the observations log-concave, or the model is
            declared `unimodal`.
        k, tau: stop after more than k pilots, once the last k likelihood estimates have a standard
            deviation under tau times their mean.
        repeats: in place of that rule, fit once and then this many times more.
        max_iterations: the most pilots that the rule may take.
        max_doublings: how often the particles may be doubled, which happens when k + 1 pilots of
            one size end in k estimates that do not increase. Each size is compiled, and under
            `vmap` each is run. `smcjax.adapt` doubles without a limit.
        antithetic: move particles in pairs with opposite noise; by default for a full curvature.
        twist: a twist from `smcjax.adapt`, to use in place of a new fit.

    Example:
        >>> import jax
        >>> import smcjax as sj
        >>> model = sj.models.PoissonAR(phi=0.8, sigma=0.3, coefficients=0.5)
        >>> y, key = [1, 0, 3, 3], jax.random.key(0)
        >>> value = sj.log_likelihood(model, y, sj.IAPF(128, start="bootstrap"), key=key)
        >>> print(f"{value:.0f}")
        -7
    """

    _: dataclasses.KW_ONLY
    ess_threshold: float = eqx.field(static=True, default=0.9)
    family: str = eqx.field(static=True, default="auto")
    n_components: int = eqx.field(static=True, default=1)
    defensive: float | None = eqx.field(static=True, default=None)
    objective: str = eqx.field(static=True, default="distance")
    optimiser: optax.GradientTransformation | None = eqx.field(static=True, default=None)
    optimiser_steps: int | None = eqx.field(static=True, default=None)
    start: str = eqx.field(static=True, default="auto")
    k: int = eqx.field(static=True, default=3)
    tau: float = eqx.field(static=True, default=0.5)
    repeats: int | None = eqx.field(static=True, default=None)
    max_iterations: int = eqx.field(static=True, default=20)
    max_doublings: int = eqx.field(static=True, default=0)
    antithetic: bool | None = eqx.field(static=True, default=None)
    twist: TwistMixture | None = None

    _cross_checked: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_choice("family", self.family, ("auto", "diagonal", "full"))
        check_choice("objective", self.objective, OBJECTIVES)
        check_choice("start", self.start, ("auto", "bootstrap", "laplace"))
        check_count("n_components", self.n_components)
        check_count("k", self.k, minimum=2)
        check_count("max_iterations", self.max_iterations, minimum=self.k + 1)
        check_count("max_doublings", self.max_doublings, minimum=0)
        if self.defensive is not None:
            check_share("defensive", self.defensive)
        if self.optimiser_steps is not None:
            check_count("optimiser_steps", self.optimiser_steps)
        if self.repeats is not None:
            check_count("repeats", self.repeats, minimum=0)
            if self.max_doublings:
                raise ValueError("Doubling is part of the stopping rule. Leave out `repeats`.")
        check_positive("tau", self.tau)
        if self.objective == "log" and self.n_components > 1:
            raise ValueError('A mixture has no log-scale regression. Use objective="distance".')
        if not isinstance(self.optimiser, optax.GradientTransformation | None):
            raise TypeError(f"`optimiser` must come from optax, got {self.optimiser!r}.")
        if not isinstance(self.twist, TwistMixture | None):
            raise TypeError(f"`twist` must come from smcjax.adapt, got {type(self.twist)}.")

    def check_model(self, model: Model, data: Data) -> None:
        check_gaussian_states(self, model, data, "KernelTwisted")
        if self.twist is not None:
            check_shape(self.twist.centre, model, data, "adapt")
            return
        d = example_state(model, data[0].step).size
        needed = 2 * self.n_components * n_coefficients(d, self._is_full(d))
        if self.n_particles < needed:
            needs = f"at least {needed} particles to fit this twist to {d} states"
            raise self.refuse(model, needs, "more particles or a smaller family")
        check_history(model, data, self.n_particles << self.max_doublings)

    def resized(self, n: int) -> "IAPF":
        return dataclasses.replace(self, n_particles=n)

    def learn(self, window: Window, noise: Noise) -> Learned:
        if self.twist is not None:
            return Learned(self._plan(window, self.twist), {})
        search = self.begin(window)
        for level in range(self.max_doublings + 1):
            n, may_grow = self.n_particles << level, level < self.max_doublings
            search = self.iterate(window, noise, search, n, may_grow)
        plan = self._plan(window, search.twist)._replace(status=search.status)
        return Learned(plan, search.details)

    def final_run(self, learned: Learned, noise: Noise) -> tuple[Estimate, Float[Array, " time"]]:
        if self.twist is not None or not self.max_doublings:
            return super().final_run(learned, noise)
        sizes = [self.n_particles << level for level in range(self.max_doublings + 1)]
        runs = [lambda n=n: PilotTwisted.final_run(self.resized(n), learned, noise) for n in sizes]
        return jax.lax.switch(jnp.argmax(jnp.array(sizes) == learned.details["n_particles"]), runs)

    def begin(self, window: Window) -> Search:
        """The search before its first pilot run."""
        window, parts, cautious = detach(window), self.n_components, self.start == "auto"
        unimodal = window.form.linear_states or window.model.unimodal
        trusted: bool | Array = unimodal or self.start == "laplace"
        if self.start == "bootstrap" or not trusted:
            d = example_state(window.model, window.data[0].step).size
            psi = jax.vmap(lambda: TwistMixture.flat(d, parts), axis_size=len(window.data))()
        else:
            own = LogJoint(window.standalone(), window.data)
            twist = fit_twist(own, refine=False, max_iterations=_NEWTON_STEPS, cautious=cautious)
            psi = jax.vmap(TwistMixture.of_quadratic, (0, 0, None))(twist.centre, twist.psi, parts)
            trusted = twist.active
        default = jnp.where(trusted, _SMALL_CONSTANT, _LARGE_CONSTANT)
        constant = jnp.array(default if self.defensive is None else self.defensive, float)
        length = self.max_iterations if self.repeats is None else self.repeats + 1
        blank, no = jnp.full(length, jnp.nan, float), jnp.array(False)
        sizes, count = jnp.zeros(length, int), jnp.zeros((), int)
        return Search(psi, psi, constant, blank, blank, sizes, count, no, no)

    def iterate(
        self, window: Window, noise: Noise, search: Search, n: int, may_grow: bool
    ) -> Search:
        """Alternate pilots of n particles and fits, until it is time to stop or to double."""
        window = detach(window)
        loop, parents = self.resized(n).loop, window.parents(n)
        options = (self.n_components, self.objective, self.optimiser, self.optimiser_steps)
        regression = TwistRegression(self._is_full(search.psi.centre.shape[1]), *options)

        def step(search: Search) -> Search:
            plan, i = self._plan(window, search.psi), search.count
            pilot = loop.run(
                plan.model,
                plan.rows,
                noise.child(i),
                lambda population, selection: (population, selection.ess),
                resume=parents,
            )
            (clouds, ess), estimate = pilot.records, pilot.estimate.log_likelihood
            highest = jnp.isfinite(estimate) & ~(search.estimates > estimate).any()
            estimates, sizes = search.estimates.at[i].set(estimate), search.sizes.at[i].set(n)
            settled, stalled = self._judge(estimates, sizes, i)
            psi = jax.lax.cond(
                settled,
                lambda: search.psi,
                lambda: _fit_backwards(window, parents, clouds, regression, search.constant),
            )
            best = select(highest, search.psi, search.best)
            converged = settled if self.repeats is None else i == self.repeats
            ess = search.ess.at[i].set(ess.mean())
            grow = stalled & may_grow
            return Search(psi, best, search.constant, estimates, ess, sizes, i + 1, converged, grow)

        return jax.lax.while_loop(
            lambda s: ~s.converged & ~s.grow & (s.count < len(s.estimates)),
            step,
            search._replace(grow=jnp.array(False)),
        )

    def pairs(self, psi: TwistMixture) -> bool:
        """Whether to move particles in antithetic pairs under this twist."""
        # Pairs cancel the odd terms of the log weights but double the variance of the even ones,
        # and what a diagonal curvature leaves out is even.
        return self._is_full(psi.centre.shape[1]) if self.antithetic is None else self.antithetic

    def _judge(self, estimates: Array, sizes: Array, i: Array) -> tuple[Array, Array]:
        """After pilot i, whether the estimates have settled, and whether they have stalled."""
        if self.repeats is not None:
            return jnp.array(False), jnp.array(False)
        recent = estimates[jnp.maximum(i - jnp.arange(self.k)[::-1], 0)]
        ratios = jnp.exp(recent - recent.max())
        settled = (i >= self.k) & (ratios.std(ddof=1) < self.tau * ratios.mean())
        same_size = (i >= self.k) & (sizes[i - self.k] == sizes[i])
        return settled, ~settled & same_size & ~(jnp.diff(recent) > 0).all()

    def _is_full(self, d: int) -> bool:
        needed = POINTS_PER_COEFFICIENT * self.n_components * n_coefficients(d, True)
        return (
            d == 1
            or self.family == "full"
            or (self.family == "auto" and self.n_particles >= needed)
        )

    def _plan(self, window: Window, psi: TwistMixture) -> Plan:
        return Plan(MixtureProposal(window.model, self.pairs(psi)), MixtureRow(window.data, psi))


def _fit_backwards(
    window: Window,
    parents: Population,
    clouds: Population,
    regression: TwistRegression,
    constant: Scalar,
) -> TwistMixture:
    """Fit each ψₜ to p(yₜ | x) ψ̃ₜ₊₁(x) at the particles of step t, from the last row to the first.

    This is algorithm 7. The constant stays out of the targets, whose tails it would flatten.
    """
    model, n = window.model, len(parents.log_weights)
    flat = TwistMixture.flat(parents.particles[0].size, regression.n_components)

    def step(
        log_future: LogWeights, inputs: tuple[Data, Array, Array, Population]
    ) -> tuple[LogWeights, TwistMixture]:
        row, informative, points, earlier = inputs
        log_targets = jax.vmap(lambda x: row.log_density(model, x))(points) + log_future
        psi = regression.fit(points.reshape(n, -1), log_targets)
        psi = select(informative & all_finite((psi.centre, psi.levels, psi.shapes)), psi, flat)
        # Give ψ a predictive mean of 1, so that the constant is a share.
        log_integrals, log_mean = psi.predict(model, row.step, earlier)
        psi = psi._replace(levels=psi.levels - log_mean, log_constant=jnp.log(constant))
        return log_integrals - log_mean, psi

    earlier = prepend(parents, take(clouds, slice(None, -1)))
    inputs = (window.data, window.informative(), clouds.particles, earlier)
    return jax.lax.scan(step, jnp.zeros(n), inputs, reverse=True)[1]
