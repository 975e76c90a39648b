"""One table of awkward and bad input, run through every method.

A method sees the whole table in one `vmap`, so each row also shows that a failure spoils no other
run. Float64 goes through `grad` of `log_likelihood`, and float32 through `filter`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from scipy import stats

import smcjax as sj
from tests import cases, exact
from tests.cases import KEY
from tests.exact import assert_mean, assert_unbiased

NAN, LENGTH, N_KEYS = np.nan, 6, 24


class Counts(sj.Model):
    """An AR(1) around `level`, seen through counts whose exposure is the input."""

    phi: jax.Array = sj.parameter(constraints.interval(0, 1))
    sigma: jax.Array = sj.parameter(constraints.positive)
    level: jax.Array = sj.parameter()

    def initial(self, step):
        return dist.Normal(self.level + self.sigma, self.sigma)

    def transition(self, x, step):
        return dist.Normal(self.level + self.phi * (x - self.level), self.sigma)

    def observation(self, x, step):
        return dist.Poisson(step.inputs * jnp.exp(x))


class Readings(Counts):
    def observation(self, x, step):
        return dist.Normal(x, jnp.sqrt(step.inputs))


class DiffusingReadings(sj.Diffusion):
    """The Ornstein-Uhlenbeck process that equals `Readings` at whole times."""

    phi_: jax.Array = sj.parameter(constraints.interval(0, 1))
    sigma: jax.Array = sj.parameter(constraints.positive)
    level: jax.Array = sj.parameter()

    @property
    def unit(self):
        return self.sigma * jnp.sqrt(-2 * jnp.log(self.phi_) / (1 - self.phi_**2))

    def initial(self, step):
        return dist.Normal(self.sigma / self.unit, self.sigma / self.unit)

    def observation(self, x, step):
        return dist.Normal(self.level + self.unit * x, jnp.sqrt(step.inputs))

    def potential(self, x):
        return jnp.log(self.phi_) * x**2 / 2

    def phi_bounds(self, lower, upper):
        rate = -jnp.log(self.phi_)
        return -rate / 2, (rate**2 * jnp.maximum(lower**2, upper**2) - rate) / 2


class Row(NamedTuple):
    y: tuple = (1, 0, 4, 2, 3, 1)
    parameters: tuple = (0.7, 0.5, 0.4)
    inputs: tuple = (1,) * LENGTH
    status: str = "OK"
    step: int = -1


SHARED = {
    "ordinary": Row(),
    "gaps at both ends": Row((NAN, NAN, 3, NAN, 1, NAN)),
    "all missing": Row((NAN,) * LENGTH),
    "phi too large": Row(parameters=(1.2, 0.5, 0.4), status="INVALID_PARAMETER"),
    "negative sigma": Row(parameters=(0.7, -0.5, 0.4), status="INVALID_PARAMETER"),
    "infinite row": Row((1, 0, np.inf, 2, 3, 1), status="INVALID_DATA", step=2),
    "NaN input": Row(inputs=(1, NAN, 1, 1, 1, 1), status="INVALID_DATA", step=1),
    "model gives NaN": Row(inputs=(1, 1, 1, 1, -1, 1), status="NOT_A_NUMBER", step=4),
}
MILLIONS = tuple(1e6 + 500 * np.array([1, -1, 2, 0, 3, 1]))
COUNT_ROWS = SHARED | {
    "a million": Row(MILLIONS, (0.7, 2.0**-11, 13.8154296875)),
    "negative count": Row((1, 0, 4, -2, 3, 1), status="INVALID_DATA", step=3),
    "fractional count": Row((1.5, 0, 4, 2, 3, 1), status="INVALID_DATA", step=0),
    "impossible": Row(inputs=(1, 1, 0, 1, 1, 1), status="IMPOSSIBLE", step=2),
}
READING_ROWS = SHARED | {
    "far from zero": Row((1001, 1000, 1002, 999, 1001, 1000), (0.7, 0.5, 1000))
}


class Entry(NamedTuple):
    """A method and its model. `bias` is what an approximation may be off by."""

    method: sj.Method | None
    model: type = Counts
    bias: float = 0.0
    differentiable: bool = True

    @property
    def rows(self):
        return COUNT_ROWS if self.model is Counts else READING_ROWS


METHODS = {
    "default": Entry(None),
    "Bootstrap": Entry(sj.Bootstrap(512)),
    "Auxiliary": Entry(sj.Auxiliary(256, adaption="second_order")),
    "Grid": Entry(sj.Grid(128)),
    "Laplace": Entry(sj.Laplace(), bias=0.05),
    "IAPF": Entry(sj.IAPF(128)),
    "BatchTwisted": Entry(sj.BatchTwisted(128, batch_size=4)),
    "KernelTwisted": Entry(sj.KernelTwisted(256, n_pilot=64, n_inner=4)),
    "EIS": Entry(sj.EIS(128), bias=0.02),
    "ImportanceFilter": Entry(sj.ImportanceFilter(64)),
    "GaussianImportance": Entry(sj.GaussianImportance(256)),
    "Kalman": Entry(sj.Kalman(), Readings),
    "UnscentedKalman": Entry(sj.UnscentedKalman(), Readings),
    "Guided": Entry(sj.Guided(512), Readings),
    "RandomWeight": Entry(sj.RandomWeight(256), DiffusingReadings),
    "ExactPropagation": Entry(sj.ExactPropagation(512), DiffusingReadings, differentiable=False),
    "ExactSimulation": Entry(sj.ExactSimulation(256), DiffusingReadings, differentiable=False),
}
every_method = pytest.mark.parametrize("name", METHODS)


@functools.cache
def truth(model, y, parameters):
    """Quadrature in units of sigma around the level."""
    phi, sigma, level = parameters

    def observation(y, z):
        x = level + sigma * z
        return stats.poisson.pmf(y, np.exp(x)) if model is Counts else stats.norm.pdf(y, x)

    return exact.latent_ar(phi, 1.0, observation, y, start=(1.0, 1.0), reach=12.0, size=241)


def run_table(entry, function):
    """`function(parameters, y, inputs, key)` for each row and key, by the row's name."""
    rows = entry.rows
    columns = [
        jnp.array([getattr(row, field) for row in rows.values()], float)
        for field in ("parameters", "y", "inputs")
    ]
    over_rows = jax.vmap(function, (0, 0, 0, None))
    keys = jax.random.split(KEY, N_KEYS)
    found = jax.jit(lambda *columns: jax.lax.map(lambda key: over_rows(*columns, key), keys))(
        *columns
    )
    return {
        name: (row, jax.tree.map(lambda leaf, k=k: np.asarray(leaf)[:, k], found))
        for k, (name, row) in enumerate(rows.items())
    }


def check_log_likelihood(entry, name, row, values, rounding):
    if row.status == "OK":
        expected = truth(entry.model, row.y, row.parameters).log_likelihood
        assert_unbiased(values, expected, precision=0.08, slack=entry.bias + rounding)
    elif row.status == "INVALID_PARAMETER" or (row.status == "IMPOSSIBLE" and name != "Laplace"):
        assert np.all(values == -np.inf)
    else:
        assert np.isnan(values).all()


@every_method
def test_values_and_gradients_in_float64(name, subtests):
    entry = METHODS[name]

    def log_likelihood(parameters, y, inputs, key):
        return sj.log_likelihood(entry.model(*parameters), y, entry.method, key=key, inputs=inputs)

    function = jax.value_and_grad(log_likelihood)
    if not entry.differentiable:
        with pytest.raises(TypeError, match="RandomWeight"):
            run_table(entry, function)
        function = lambda *arguments: (log_likelihood(*arguments), None)  # noqa: E731

    for label, (row, (values, gradients)) in run_table(entry, function).items():
        with subtests.test(label):
            check_log_likelihood(entry, name, row, values, 1e-6)
            if gradients is not None and row.status in ("OK", "INVALID_PARAMETER"):
                assert np.isfinite(gradients).all()
            if gradients is not None and label == "gaps at both ends":
                shifted = [
                    tuple(row.parameters + h) for h in 1e-5 * np.vstack([np.eye(3), -np.eye(3)])
                ]
                above, below = np.split(
                    np.array([truth(entry.model, row.y, p).log_likelihood for p in shifted]), 2
                )
                assert_mean(
                    gradients, (above - below) / 2e-5, precision=0.2, slack=2 * entry.bias + 1e-4
                )


@every_method
def test_status_and_moments_in_float32(name, float32, subtests):
    entry = METHODS[name]

    def run(parameters, y, inputs, key):
        model = entry.model(*parameters)
        result = sj.filter(model, y, entry.method, key=key, inputs=inputs)
        if entry.model is DiffusingReadings:
            return result.log_likelihood, result.status, model.level + model.unit * result.mean
        return result.log_likelihood, result.status, result.mean

    for label, (row, (values, status, means)) in run_table(entry, run).items():
        with subtests.test(label):
            assert values.dtype == means.dtype == np.float32
            check_log_likelihood(entry, name, row, values, 0.01)
            # Without a mode, Laplace cannot tell why there is none.
            if name == "Laplace" and row.status in ("IMPOSSIBLE", "NOT_A_NUMBER"):
                assert set(status.name) == {"NOT_CONVERGED"}
                continue
            assert set(zip(status.name, status.step.tolist(), strict=True)) == {
                (row.status, row.step)
            }
            if row.status == "IMPOSSIBLE":
                assert np.isfinite(means).all()
            if row.status == "OK":
                _, sigma, level = row.parameters
                expected = truth(entry.model, row.y, row.parameters).filtered_mean
                assert_mean(
                    (means - level) / sigma, expected, precision=0.08, slack=4 * entry.bias + 0.01
                )


def count_equations(jaxpr):
    return len(jaxpr.eqns) + sum(map(count_equations, jax.extend.core.subjaxprs(jaxpr)))


@every_method
def test_the_program_does_not_grow_with_the_series(name):
    entry = METHODS[name]

    def size(length):
        def run(y):
            model = entry.model(*Row().parameters)
            return sj.log_likelihood(model, y, entry.method, key=KEY, inputs=y)

        return count_equations(jax.make_jaxpr(run)(np.ones(length)).jaxpr)

    # Both are long enough for the loop to be checkpointed.
    assert size(20_000) == size(2000)


@every_method
def test_one_row_has_the_right_value(name):
    entry, parameters = METHODS[name], Row().parameters
    values = exact.estimates(entry.model(*parameters), [2], entry.method, N_KEYS, inputs=[1.0])
    check_log_likelihood(entry, name, Row((2,)), values, 1e-6)


VERBS = {
    "log_likelihood": sj.log_likelihood,
    "filter": sj.filter,
    "smooth": sj.smooth,
    "fit": sj.fit,
    "pit": sj.pit,
    "forecast": functools.partial(sj.forecast, horizon=1, future_inputs=[1.0]),
    "replicate": functools.partial(sj.replicate, n_runs=2),
    "sample_posterior": functools.partial(
        sj.sample_posterior,
        prior={"phi": dist.Beta(2, 2), "sigma": dist.HalfNormal(), "level": dist.Normal()},
    ),
    "update": lambda model, y, method, key, inputs: sj.update(
        sj.start(model, method, key=key), y, inputs=inputs
    ),
}


@pytest.mark.parametrize("verb", VERBS)
def test_eager_calls_name_what_is_wrong(verb, subtests):
    for label, row in COUNT_ROWS.items():
        if row.status.startswith("INVALID"):
            culprit = (
                f"row {row.step}" if row.step >= 0 else "`phi`" if "phi" in label else "`sigma`"
            )
            with subtests.test(label), pytest.raises(ValueError, match=culprit):
                model, inputs = Counts(*row.parameters), np.array(row.inputs, float)
                VERBS[verb](model, row.y, sj.Bootstrap(8), key=KEY, inputs=inputs)


ZEROS = np.array([0, 1, 1] + [0] * 49)
CALM = np.array([0.3, 0.0, -0.8, 0.0, 1.1, -0.2] + [NAN] * 4)
CRASH = np.where(np.arange(10) == 6, -22.9, np.nan_to_num(CALM, nan=0.7))


@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
def test_the_default_is_right_on_hard_returns(wide):
    for y, beta in ((CALM, 0.9), (CRASH, 0.9), (CALM / 100, 0.008)):
        expected = cases.exact_volatility(0.95, 0.25, beta, y).log_likelihood
        with jax.enable_x64(wide):
            model = cases.Volatility(0.95, 0.25, beta)
            values = [sj.log_likelihood(model, y, key=key) for key in jax.random.split(KEY, N_KEYS)]
        assert_unbiased(values, expected, precision=0.003, slack=1e-4)


@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
def test_the_default_is_right_on_hard_counts(wide):
    def counts(y, x):
        return stats.poisson.pmf(y, np.exp(x))

    def sharp(y, x):
        return stats.poisson.pmf(y, 1e6 * np.exp(x))

    millions = np.append(MILLIONS, [NAN] * 46)
    level = np.log(1e6)
    table = [
        ((0.95, 2.0, 0.0), ZEROS, exact.latent_ar(0.95, 2.0, counts, ZEROS, reach=60.0)),
        ((0.5, 1.0, level), millions, exact.latent_ar(0.5, 1.0, sharp, MILLIONS, reach=0.02)),
    ]
    for parameters, y, expected in table:
        with jax.enable_x64(wide):
            model = sj.models.PoissonAR(*parameters)
            values = [sj.log_likelihood(model, y, key=key) for key in jax.random.split(KEY, 1000)]
        assert_unbiased(values, expected.log_likelihood, precision=0.02, slack=0.01 * (not wide))
