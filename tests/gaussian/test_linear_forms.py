"""The fast forms of the Kalman filter: their values, their gradients, and when they give way."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import smcjax as sj
from smcjax.gaussian.linear.forms import Form
from smcjax.gaussian.linear.method import _InOneForm
from tests import large
from tests.tiers import exhaustive, quick, tiered

FAST, APART, ROOTS = map(_InOneForm, Form)
LOST = sj.Status.Code.PRECISION_LOST


def normal(mean, noise):
    return dist.Normal(mean, noise) if noise.ndim == 1 else sj.SingularNormal(mean, noise)


class Linear(sj.Model):
    """A vector for `matrix` is the first row of a companion matrix. `wobble` makes all vary."""

    start: jax.Array = sj.parameter()
    start_noise: jax.Array = sj.parameter()
    matrix: jax.Array = sj.parameter()
    drift: jax.Array = sj.parameter()
    state_noise: jax.Array = sj.parameter()
    loadings: jax.Array = sj.parameter()
    offset: jax.Array = sj.parameter()
    noise: jax.Array = sj.parameter()
    wobble: bool = eqx.field(static=True, default=False)
    n_flat: int = eqx.field(static=True, default=0)

    def factor(self, index):
        return 1 + 0.3 * jnp.sin(index) if self.wobble else 1.0

    def moved(self, x):
        if self.matrix.ndim == 2:
            return self.matrix @ x
        return jnp.append(self.matrix @ x, self.matrix[0] ** 2 * x[:-1])

    def initial(self, step):
        if self.n_flat:
            flat = np.arange(len(self.start)) < self.n_flat
            return sj.Diffuse(self.start, where=flat, factor=self.start_noise)
        return normal(self.start, self.start_noise)

    def transition(self, x, step):
        own = self.factor(step.index)
        return normal(own * (self.moved(x) + self.drift), own * self.state_noise)

    def observation(self, x, step):
        own = self.factor(2 * step.index)
        return normal(own * (self.loadings @ x + self.offset), own * self.noise)


class Shape(NamedTuple):
    d: int
    p: int
    n_rows: int = 9
    full: bool = False
    wobble: bool = False
    n_flat: int = 0
    companion: bool = False
    gaps: float = 0.2


def draw(shape, seed=0):
    rng, (d, p, n_rows, full, wobble, n_flat, companion, gaps) = np.random.default_rng(seed), shape

    def noise(size, rank):
        return rng.normal(size=(size, rank)) if full else rng.uniform(0.5, 1.5, size)

    matrix = rng.normal(size=(d, d)) / (2 * d**0.5)
    model = Linear(
        rng.normal(size=d),
        noise(d, d),
        np.append(0.5, matrix[0, 1:]) if companion else matrix,
        rng.normal(size=d),
        noise(d, max(d // 2, 1)),
        rng.normal(size=(p, d)),
        rng.normal(size=p),
        noise(p, p + 1),
        wobble,
        n_flat,
    )
    y = 3 * rng.normal(size=(n_rows, p))
    y[rng.random(y.shape) < gaps] = np.nan
    y[-4] = np.nan
    return model, y


def joint_gaussian(model, y):
    """The log-likelihood and the smoothed moments, by conditioning all the states at once."""
    d, n_rows, seen = len(model.start), len(y), ~np.isnan(y).ravel()
    matrix, index = jax.jacfwd(model.moved)(model.start), jnp.arange(n_rows)

    def by_row(factors, part):
        return jnp.kron(jnp.diag(factors * jnp.ones(n_rows)), part)

    def covariance(noise):
        return jnp.diag(noise**2) if noise.ndim == 1 else noise @ noise.T

    later, own = (index > 0) * model.factor(index), model.factor(2 * index) * jnp.ones(n_rows)
    reach = jnp.linalg.inv(jnp.eye(n_rows * d) - jnp.kron(jnp.diag(later[1:], -1), matrix))
    mean = reach @ (jnp.kron(later, model.drift) + jnp.kron(index == 0, model.start))
    shocks = by_row(later**2, covariance(model.state_noise))
    states = reach @ (shocks + by_row(index == 0, covariance(model.start_noise))) @ reach.T
    loadings = by_row(own, model.loadings)[seen]
    total = loadings @ states @ loadings.T + by_row(own**2, covariance(model.noise))[seen][:, seen]
    error = y.ravel()[seen] - loadings @ mean - jnp.kron(own, model.offset)[seen]
    # Generalised least squares for the flat entries.
    precision, design = jnp.linalg.inv(total), loadings @ reach[:, : model.n_flat]
    information = design.T @ precision @ design
    flat = jnp.linalg.solve(information, design.T @ precision @ error)
    error -= design @ flat
    log_determinants = jnp.linalg.slogdet(total)[1] + jnp.linalg.slogdet(information)[1]
    constant = (seen.sum() - model.n_flat) * np.log(2 * np.pi)
    gain = states @ loadings.T @ precision
    mean += reach[:, : model.n_flat] @ flat + gain @ error
    left = reach[:, : model.n_flat] - gain @ design
    states += left @ jnp.linalg.solve(information, left.T) - gain @ loadings @ states
    blocks = states.reshape(n_rows, d, n_rows, d)[index, :, index]
    return -(error @ precision @ error + log_determinants + constant) / 2, (mean, blocks)


SHAPES = {
    "covariance": Shape(5, 3),
    "information": Shape(2, 7),
    "full and varying": Shape(3, 2, full=True, wobble=True),
    "information, varying": Shape(5, 11, wobble=True),
    "diffuse": Shape(4, 2, full=True, n_flat=2),
    "steady": Shape(16, 6, n_rows=70, gaps=0),
    "steady information": Shape(16, 33, n_rows=30, gaps=0),
    "companion": Shape(33, 2, companion=True),
    "scalar": Shape(1, 1),
}
CASES = tiered(SHAPES, quick=["covariance", "information"], exhaustive=["steady information"])


def assert_trees_close(found, expected, **tolerances):
    jax.tree.map(lambda a, b: assert_allclose(a, b, **tolerances), found, expected)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("method", [FAST, exhaustive(APART)], ids=["fast", "apart"])
def test_value_gradient_and_smoother_are_those_of_the_joint_gaussian(name, method):
    model, y = draw(SHAPES[name])

    def ours(model):
        smoothed = sj.smooth(model, y, method)
        return jax.value_and_grad(sj.log_likelihood)(model, y, method), smoothed

    truth = jax.jit(jax.value_and_grad(lambda model: joint_gaussian(model, y), has_aux=True))
    ((value, (mean, covariance)), gradient), (found, smoothed) = truth(model), jax.jit(ours)(model)
    assert smoothed.status.ok
    assert_trees_close(found, (value, gradient), rtol=1e-8, atol=1e-8)
    assert_allclose(smoothed.mean.ravel(), mean, atol=1e-8)
    assert_allclose(smoothed.covariance, covariance, atol=1e-8)


def test_the_gradient_with_the_start_apart():
    model, y = draw(SHAPES["diffuse"])
    found = jax.jit(jax.grad(lambda model: sj.log_likelihood(model, y, APART)))(model)
    expected = jax.jit(jax.grad(lambda model: joint_gaussian(model, y)[0]))(model)
    assert_trees_close(found, expected, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", ["scalar", exhaustive("companion")])
def test_forward_mode_hessians_and_vmap_inside_a_loop(name):
    model, y = draw(SHAPES[name])

    def derivatives(likelihood):
        def along(scale):
            return likelihood(jax.tree.map(lambda leaf: scale * leaf, model))

        def looped(scale):
            return jax.lax.map(jax.checkpoint(jax.vmap(along)), scale * jnp.array([[1, 0.9]])).sum()

        return jax.jit(lambda s: (jax.jacfwd(along)(s), jax.grad(jax.grad(looped))(s)))(1.0)

    expected = derivatives(lambda model: joint_gaussian(model, y)[0])
    assert_allclose(derivatives(lambda model: sj.log_likelihood(model, y, FAST)), expected, 1e-8)


def spoiled(shape, seed):
    """A model with any of: a vague start, sharp or exact series, slow states, and odd units."""
    (model, y), rng = draw(shape, seed), np.random.default_rng(seed)

    def scaled(rows, exponents, chance):
        factors = np.where(rng.random(len(rows)) < chance, 10.0 ** rng.choice(exponents), 1)
        return (factors * np.asarray(rows).T).T

    units, matrix = 10.0 ** rng.integers(-6, 7, shape.d), np.asarray(model.matrix)
    if rng.random() < 0.5:
        matrix = np.triu(rng.choice([0, 0, 1.0, -1.0], matrix.shape), 1) + np.eye(shape.d)
    start = scaled(model.start_noise, [0, 1, 2, 3, 6], rng.choice([0.5, 1]))
    state = scaled(model.state_noise, [0, -2, -5, -np.inf], 0.5)
    return Linear(
        units * model.start,
        (units * start.T).T,
        units[:, None] * matrix / units,
        units * model.drift,
        (units * state.T).T,
        np.where(rng.random((shape.p, shape.d)) < rng.choice([0.5, 1]), model.loadings, 0) / units,
        model.offset,
        scaled(model.noise, [0, 0, -2, -4, -8], 0.3),
        shape.wobble,
        shape.n_flat,
    ), y


@pytest.mark.parametrize(
    "shape",
    [Shape(3, 2, 20), Shape(2, 6, 20), exhaustive(Shape(4, 2, 20, full=True, n_flat=2))],
    ids=["covariance", "information", "diffuse"],
)
def test_a_fast_form_that_loses_digits_says_so(shape):
    n_precise = {FAST: 0, APART: 0}
    for seed in range(300):
        model, y = spoiled(shape, seed)
        y = np.where(np.isnan(y), y, _simulated(model, len(y), seed))
        exact = _smoothed(model, y, ROOTS)
        for method in n_precise:
            found = _smoothed(model, y, method)
            if found.status.code == LOST:
                continue
            n_precise[method] += 1
            sd = np.sqrt(exact.variance)
            # The square roots round too, in proportion to the size of the data.
            slack = 1e-7 + 1e-13 * np.nanmax(np.abs(y)) / np.abs(model.noise).min()
            assert abs(found.log_likelihood - exact.log_likelihood) < slack, seed
            assert (
                np.abs(found.mean - exact.mean) <= slack * sd + 1e-13 * np.abs(exact.mean)
            ).all()
            assert_allclose(found.variance, exact.variance, rtol=1e-7, err_msg=str(seed))
    assert 50 < n_precise[FAST] <= n_precise[APART] < 290


@jax.jit
def _smoothed(model, y, method):
    return sj.smooth(model, y, method)


@eqx.filter_jit
def _drawn(model, n_rows, key):
    return sj.simulate(model, n_rows, key=key).observations


def _simulated(model, n_rows, seed):
    return _drawn(model, n_rows, jax.random.key(seed))


@pytest.mark.parametrize("transform", [quick("eager"), "vmap"])
def test_each_run_gets_the_first_form_that_is_precise(transform):
    """A line through the data, with a start of growing width, and then with exact data too."""
    times, y = np.arange(6.0), np.array([[0.3], [1.1], [1.8], [3.2], [3.9], [5.1]])
    design = np.column_stack([np.ones(6), times])

    def line(width, level):
        zeros, matrix = jnp.zeros(2), jnp.array([[1.0, 1.0], [0.0, 1.0]])
        start = jnp.array([level, 0.0])
        return Linear(start, width + zeros, matrix, zeros, zeros, np.eye(1, 2), [0.0], [0.1])

    def least_squares(width):
        rows = np.vstack([design / 0.1, np.eye(2) / width])
        residual = np.linalg.lstsq(rows, np.append(y / 0.1, [0, 0]))[1][0]
        volume = np.linalg.slogdet(width**2 * rows.T @ rows)[1]
        return -(residual + volume + 6 * np.log(2 * np.pi * 0.01)) / 2

    widths = np.array([1.0, 1e3, 1e7])
    if transform == "vmap":
        found = jax.jit(jax.vmap(lambda width: sj.log_likelihood(line(width, 0.0), y)))(widths)
    else:
        found = [sj.log_likelihood(line(width, 0.0), y) for width in widths]
        with pytest.warns(sj.StatusWarning, match="PRECISION_LOST"):
            assert not abs(sj.log_likelihood(line(1e7, 0.0), y, FAST) - found[2]) < 1e-3
    assert_allclose(found, list(map(least_squares, widths)), rtol=0, atol=1e-10)


def test_the_nowcast_has_its_published_likelihood():
    model, y, exact, _ = large.nowcast()
    assert_allclose(sj.log_likelihood(model, y), exact, rtol=0, atol=1e-6)
