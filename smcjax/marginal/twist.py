"""Fit the twist of a marginalised filter: sites for u, and a look-ahead for x.

The likelihood of a path of u is a Kalman filter's, and couples all rows. Each row's site is the
regression of that likelihood's gradient on the row's own u, over paths from the approximation so
far, as in NAIS. So it holds as much of the neighbours' curvature as they move with that row.

The look-ahead for x is the backward information filter of one linear Gaussian model: that at the
mean path of u, with Gaussians in place of any mixtures. Nothing here has a derivative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from smcjax.analysis.conditional import Drawn, DrawnPart, Split
from smcjax.analysis.mixtures import NoiseMoments, Piece
from smcjax.core.model import Step
from smcjax.core.trees import all_finite, detach, select, take, zero_unless
from smcjax.distributions.normal import SingularNormal
from smcjax.gaussian import nais
from smcjax.gaussian.chain import Link, Staged, condition, marginals, sample_offsets
from smcjax.gaussian.linear.univariate import Scalars, State
from smcjax.gaussian.mode import LogJoint
from smcjax.gaussian.quadratic import Quadratic, to_gaussian
from smcjax.laws.rows import Data
from smcjax.marginal import kalman
from smcjax.marginal.kalman import Particle, Settings
from smcjax.marginal.mixing import matched_moments
from smcjax.particle.checkpointing import checkpointed_scan
from smcjax.particle.loop import Population
from smcjax.runtime.numerics import linalg
from smcjax.runtime.numerics.linalg import matmul
from smcjax.runtime.numerics.weighted import normalise, weighted_mean
from smcjax.runtime.random.noise import Noise
from smcjax.twisting.window import predicted as predicted_law

Path = Float[Array, "time m"] | None

_MOST_PASSES, _MIXTURE_PASSES, _ROUNDS = 60, 8, 3
# Antithetic pairs of paths for the regressions. Each costs two Kalman filters and their gradients.
_PAIRS, _FEWEST_PAIRS, _SMALL_PART = 32, 12, 6
_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.6, 0.8, 1e-3
_MIXTURE_STEP = 0.6


class MarginalTwist(NamedTuple):
    """All have a time axis. The first two are None if no entry is drawn.

    Attributes:
        centre: the mean path of u, from which the offsets in `psi` count.
        reference: the `NoiseMoments` that stand in for the mixtures.
        later: observations of each row's x that stand for all the later rows.
    """

    centre: Path
    psi: Quadratic | None
    reference: Settings
    later: Scalars | None


class Stretch(NamedTuple):
    """Some rows of a model, and a particle that stands for all that enter them.

    It is ignored if the rows begin the series, and is None if they are known to.
    """

    split: Split
    data: Data
    before: Particle | None

    def first(self, reference: Settings) -> State:
        """The first row's predicted x."""
        step, settings = self.data[0].step, take(reference.transition, 0)
        both = (kalman.entering(self.split, own, settings, step) for own in (None, self.before))
        return select(step.index == 0, *both)


def pooled(population: Population) -> Particle:
    """One particle with about the moments of them all."""
    (drawn, linear, _), weights = population.particles, normalise(population.log_weights)[0]
    u, mean = weighted_mean(weights, (drawn, linear.mean))
    offsets = jnp.where(weights[:, None] > 0, linear.mean - mean[None], 0)
    between = linalg.gram(offsets.T * jnp.sqrt(weights)[None])
    own = take(linear, jnp.argmax(weights))
    covariance = weighted_mean(weights, linear.covariance) + between
    return Particle(u, own._replace(mean=mean, covariance=covariance), ())


def entering_law(split: Split, population: Population | None, step: Step) -> SingularNormal:
    """About that of a row's u, given the population before it."""
    part = DrawnPart(split, rough=True)
    if population is None:
        law = to_gaussian(part.initial(step))
        return SingularNormal(law.loc, linalg.triangularise(law.factor)[0])
    own = population._replace(particles=population.particles.drawn)
    return predicted_law(lambda u: to_gaussian(part.transition(u, step)), own)


def _following(tree: Data | Settings, n: int) -> Data | Settings:
    """Each row's successor. What follows the last is never used."""
    return take(tree, jnp.minimum(jnp.arange(n) + 1, n - 1))


def _filter_paths(
    stretch: Stretch, paths: Float[Array, "time n m"] | None, reference: Settings
) -> tuple[Float[Array, "time n"], State, State]:
    """For each path: the rows' log densities, and the predicted and the filtered x."""
    split, data, _ = stretch

    def advance(predicted: State, u: Drawn, inputs: tuple) -> tuple[State, tuple]:
        setting, row, moves, following = inputs
        filtered, fit = kalman.observe(split, u, predicted, setting, row)
        moved = kalman.predict(split, u, filtered, moves, following)
        return row.unless_padding(moved, lambda: predicted), (fit, predicted, filtered)

    @jax.checkpoint
    def step(predicted: State, inputs: tuple) -> tuple[State, tuple]:
        return jax.vmap(advance, (0, 0, None))(predicted, *inputs)

    n, first = 1 if paths is None else paths.shape[1], stretch.first(reference)
    following = _following((reference.transition, data.step), len(data))  # type: ignore[arg-type]
    rows = paths, (reference.observation, data, *following)  # type: ignore[misc]
    return checkpointed_scan(step, jax.tree.map(lambda a: jnp.stack([a] * n), first), rows)[1]


def _backward_information(
    stretch: Stretch, centre: Path, reference: Settings
) -> tuple[State, Float[Array, "time d"], Scalars]:
    """Along one path: each row's predicted x, the filtered mean before it, and its `later`."""
    (split, data, _), paths = stretch, None if centre is None else centre[:, None]
    _, predicted, filtered = take(_filter_paths(stretch, paths, reference), (slice(None), 0))
    earlier, before = take((centre, filtered.mean), jnp.maximum(jnp.arange(len(data)) - 1, 0))

    def expand(row: Data, u: Drawn, own: Settings, state: State, x: Array, last: tuple) -> tuple:
        matrix, law = kalman.dynamics(split, last[0], last[1], own.transition, row.step)
        seen = kalman.whitened_row(split, u, state._replace(mean=x), own.observation, row)[0]
        site = Quadratic(matmul(seen.errors, seen.loadings), linalg.gram(seen.loadings.T))
        return row.without_padding((Link(law.loc - x, matrix, law.factor), site))

    links, sites = jax.vmap(expand)(
        data, centre, reference, predicted, filtered.mean, (earlier, before)
    )
    psi = condition(Staged.split(links), sites).psi
    later = jax.vmap(_as_scalars)(filtered.mean, psi, sites)
    return predicted, before, jax.vmap(lambda own: zero_unless(all_finite(own), own))(later)


def _as_scalars(centre: Array, psi: Quadratic, site: Quadratic) -> Scalars:
    """ψ less the row's own site."""
    later = Quadratic(*jax.tree.map(jnp.subtract, psi, site))
    root, values, seen = later.as_observations(linalg.diagonal(psi.curvature))
    return Scalars(centre, root.T, jnp.where(seen, values, 0), jnp.ones(len(seen)), seen, 0.0)


def refit_mixtures(
    split: Split,
    moves: tuple[Piece, ...] | None,
    u: Drawn,
    predicted: State,
    reference: Settings,
    later: Scalars | None,
    row: Data,
    count: Array,
) -> Settings:
    """One row's part in pass `count` of expectation propagation (Minka, 2001)."""
    found = kalman.cavities(split, moves, u, predicted, reference, later, row)
    length = jnp.where(count == 0, 1, _MIXTURE_STEP)

    def damped(piece: Piece, cavity: kalman.Cavity | None) -> NoiseMoments | None:
        if cavity is None:
            return None
        old, new = cavity.at, matched_moments(piece, cavity)  # type: ignore[arg-type]
        variance = old.variance ** (1 - length) * new.variance**length
        return NoiseMoments(nais.towards(old.shift, new.shift, length), variance)

    return Settings(
        reference.transition if moves is None else tuple(map(damped, moves, found.transition)),
        damped(split.observation(u, predicted.mean, row)[0], found.observation),
    )


def _fit_mixtures(stretch: Stretch, centre: Path, reference: Settings) -> tuple[Settings, Scalars]:
    """The reference moments along this path of u, and the look-ahead that they give."""
    split, data, _ = stretch
    earlier = take(centre, jnp.maximum(jnp.arange(len(data)) - 1, 0))

    def improve(count: Array, last: tuple[Settings, Scalars]) -> tuple[Settings, Scalars]:
        def at(
            row: Data, previous: Drawn, x: Array, rest: tuple[Drawn, State, Settings, Scalars]
        ) -> Settings:
            moves = split.transition(previous, x, row.step)
            return refit_mixtures(split, moves, *rest, row, count)

        predicted, before, later = _backward_information(stretch, centre, last[0])
        found = jax.vmap(at)(data, earlier, before, (centre, predicted, last[0], later))
        return select(count < _MIXTURE_PASSES, found, last[0]), later

    def look_ahead() -> Scalars:
        return _backward_information(stretch, centre, reference)[2]

    if not jax.tree.leaves(reference):
        return reference, look_ahead()
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(look_ahead))
    return jax.lax.fori_loop(0, _MIXTURE_PASSES + 1, improve, (reference, blank))


class _Pass(NamedTuple):
    """Sites, the approximation that they give, its lower bound, and the regression's sites."""

    sites: Quadratic
    psi: Quadratic
    mean: Float[Array, "time m"]
    bound: Float[Array, ""]
    target: Quadratic


def _regress(
    stretch: Stretch, reference: Settings, links: Staged[Link], centre: Array, sites: Quadratic
) -> _Pass:
    n_pairs = _PAIRS if stretch.split.n_linear <= _SMALL_PART else _FEWEST_PAIRS
    posterior, n_pairs = condition(links, sites), max(n_pairs, 2 * centre.shape[1])
    moments = marginals(posterior)
    offsets = sample_offsets(posterior, n_pairs, Noise(jnp.array([13, 17], jnp.uint32)))
    offsets = jnp.hstack([offsets, 2 * moments.mean[:, None] - offsets])

    def total(paths: Array) -> Array:
        return _filter_paths(stretch, paths, reference)[0].sum()

    def fit(site: Quadratic, mean: Array, offsets: Array, slopes: Array) -> Quadratic:
        spread = (offsets - mean[None]).T
        design = nais.Design.under(mean, linalg.gram(spread) / len(offsets))
        nodes = linalg.solve_lower(linalg.fill_null_pivots(design.factor)[0], spread).T
        weights = jnp.full(len(offsets), 1 / len(offsets))
        return design._replace(nodes=nodes, weights=weights).fit(site, slopes)[0]

    value, slopes = jax.value_and_grad(total)(centre[:, None] + offsets)
    target = stretch.data.without_padding(jax.vmap(fit)(sites, moments.mean, offsets, slopes))
    bound = value / (2 * n_pairs) - moments.divergence.sum()
    return _Pass(sites, posterior.psi, moments.mean, bound, target)


def _fit_sites(
    stretch: Stretch, reference: Settings, links: Staged[Link], centre: Array, sites: Quadratic
) -> _Pass:
    """Damped steps from these sites, for as long as they raise the evidence lower bound."""
    tolerance = 0.1 + 1e-4 * stretch.data.n_rows * centre.shape[1]

    def attempt(search: tuple[_Pass, Array, Array, Array]) -> tuple[_Pass, Array, Array, Array]:
        best, length, count, _ = search
        moved = nais.towards(best.sites, best.target, length)
        trial = _regress(stretch, reference, links, centre, moved)
        slack = tolerance + 4 * jnp.finfo(centre.dtype).eps * jnp.abs(trial.bound)
        gain = trial.bound - best.bound
        accept = all_finite(trial) & (gain > -slack)
        done = (jnp.abs(gain) < slack * length / _LONGEST_STEP) | (length < _SHORTEST_STEP)
        done |= ~accept & (count == 0)
        length = jnp.where(gain > 0, jnp.minimum(1.5 * length, _LONGEST_STEP), length / 2)
        return (
            select(accept, trial, best),
            jnp.where(count == 0, _FIRST_STEP, length),
            count + 1,
            done,
        )

    flat = jax.tree.map(jnp.zeros_like, sites)
    unknown = _Pass(sites, flat, jnp.zeros_like(centre), jnp.array(-jnp.inf), sites)
    start = unknown, jnp.ones(()), jnp.array(0), jnp.array(False)
    return jax.lax.while_loop(lambda s: ~s[3] & (s[2] < _MOST_PASSES), attempt, start)[0]


def _narrow_sites(links: Staged[Link], data: Data) -> Quadratic:
    """They hold the first paths near the prior mean, and fade as a trust region would widen."""
    first, steps = ((link.factor**2).sum(axis=-1) for link in links)
    usual = data[1:].without_padding(steps).sum(axis=0) / jnp.maximum(data.n_rows - 1, 1)
    variance = jnp.where(usual > 0, usual, first / 100)
    curvature = jnp.diag(jnp.where(variance > 0, 1 / variance, 0))
    site = Quadratic(jnp.zeros_like(variance), curvature)
    return data.without_padding(jax.tree.map(lambda a: jnp.stack([a]).repeat(len(data), 0), site))


def _shifted(quadratics: Quadratic, offsets: Float[Array, "time m"]) -> Quadratic:
    return quadratics._replace(slope=jax.vmap(Quadratic.gradient)(quadratics, offsets))


def fit_marginal_twist(
    split: Split, data: Data, population: Population | None = None
) -> MarginalTwist:
    """For rows that this population enters, unless they begin the series.

    It alternates between the mixtures and the sites, if the model has both.
    """
    split, data, population = detach((split, data, population))
    stretch, step = Stretch(split, data, population and pooled(population)), data[0].step

    def typical(centre: Path) -> Settings:
        x = jnp.zeros(split.n_linear)
        return jax.vmap(lambda u, row: Settings.typical(split, u, x, row))(centre, data)

    if not split.n_drawn:
        return MarginalTwist(None, None, *_fit_mixtures(stretch, None, typical(None)))
    opening = select(step.index == 0, *(entering_law(split, p, step) for p in (None, population)))
    prior = LogJoint(DrawnPart(split, True, opening), DrawnPart.unobserved(data))

    def links_at(centre: Array) -> Staged[Link]:
        return prior.expand(prior.through(centre)).links

    def improve(last: tuple[MarginalTwist, Quadratic]) -> tuple[MarginalTwist, Quadratic]:
        (centre, _, reference, _), sites = last
        assert centre is not None
        found = _fit_sites(stretch, reference, links_at(centre), centre, sites)
        centre, psi = centre + found.mean, _shifted(found.psi, found.mean)
        twist = MarginalTwist(centre, psi, *_fit_mixtures(stretch, centre, reference))
        return twist, _shifted(found.sites, found.mean)

    centre = prior.prior_path().states
    start = (
        MarginalTwist(centre, None, typical(centre), None),
        _narrow_sites(links_at(centre), data),
    )
    linear = LogJoint(DrawnPart(split), prior.data).form.linear_states
    if linear and not jax.tree.leaves(start[0].reference):
        return improve(start)[0]
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(improve, start)[0])
    start = start[0]._replace(psi=blank.psi, later=blank.later), start[1]
    return jax.lax.fori_loop(0, _ROUNDS, lambda _, last: improve(last), start)[0]
