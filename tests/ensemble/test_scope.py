"""Where the filter is the default, what it refuses, and what it traces. Little is compiled."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax as sj
from smcjax.data.reading import read_series
from smcjax.runtime.jaxpr.walk import all_programs
from smcjax.verbs.problem import resolve
from tests.cases import KEY
from tests.tiers import tiered


class Ring(sj.Model):
    moving: object = eqx.field(static=True)
    seen: object = eqx.field(static=True, default=lambda x: dist.Normal(x, 1.0))
    size: int = eqx.field(static=True, default=12)

    def initial(self, step):
        return dist.Normal(jnp.ones(self.size), 0.1)

    def transition(self, x, step):
        return self.moving(x)

    def observation(self, x, step):
        return self.seen(x)


def nonlinear(x):
    return dist.Normal(jnp.sin(x) + 0.1 * jnp.roll(x, 1), 0.3)


def in_substeps(change):
    def law(x):
        def substep(x, key):
            return change(x) + jnp.sqrt(0.1) * jax.random.normal(key, x.shape), None

        return sj.Simulator(lambda key: jax.lax.scan(substep, x, jax.random.split(key, 3))[0])

    return law


SUITED = {
    "Gaussian": Ring(nonlinear),
    "counts": Ring(nonlinear, lambda x: dist.Poisson(jnp.exp(x))),
    "simulator": Ring(in_substeps(jnp.sin)),
}
UNSUITED = {
    "few states": Ring(nonlinear, size=6),
    "linear": Ring(lambda x: dist.Normal(0.9 * x, 1.0), lambda x: dist.Poisson(jnp.exp(x))),
    "volatility in the data": Ring(nonlinear, lambda x: dist.Normal(x, jnp.exp(x[0]))),
    "volatility in the states": Ring(lambda x: dist.Normal(jnp.sin(x), jnp.exp(x[0]))),
    "heavy tails": Ring(nonlinear, lambda x: dist.StudentT(2.0, x, 1.0)),
    "simulated counts": Ring(in_substeps(jnp.round)),
    "simulated positive states": Ring(in_substeps(jnp.sqrt)),
}


@pytest.mark.parametrize("name", [*SUITED, *UNSUITED])
def test_it_is_the_default_only_where_a_linear_update_serves(name):
    model = (SUITED | UNSUITED)[name]
    series = read_series(np.ones((3, model.size)), None, None)
    method = resolve(model, series, None, "filter").method
    assert isinstance(method, sj.EnsembleKalman) == (name in SUITED)


def test_a_bare_likelihood_stays_unbiased():
    series = read_series(np.ones((3, 12)), None, None)
    assert resolve(SUITED["Gaussian"], series, None, "log_likelihood").method.unbiased


@pytest.mark.quick
def test_refusals():
    with pytest.raises(ValueError, match="mean depends on the state"):
        sj.filter(sj.models.StochasticVolatility(0.9, 0.2, 1), [1.0], sj.EnsembleKalman(), key=KEY)
    for options in ({"n_particles": 1}, {"inflation": 0.02}, {"localisation": -3}):
        with pytest.raises(ValueError, match=next(iter(options))):
            sj.EnsembleKalman(**options)


LARGE = sj.models.Lorenz96(4000)
CALLS = {
    "filter": lambda y: sj.filter(LARGE, y, key=KEY, quantiles=[0.5]),
    "smooth": lambda y: sj.smooth(LARGE, y, key=KEY),
    "update": lambda y: sj.update(sj.start(LARGE, key=KEY), y)[1],
    "predictions": lambda y: sj.predictions(LARGE, y, key=KEY),
    "forecast": lambda y: sj.forecast(LARGE, y, key=KEY, horizon=2, n_draws=100),
    "pit": lambda y: sj.pit(LARGE, y, key=KEY),
    "grad": lambda y: jax.grad(
        lambda forcing: sj.log_likelihood(
            dataclasses.replace(LARGE, forcing=forcing), y, sj.EnsembleKalman(), key=KEY
        )
    )(8.0),
}


@pytest.mark.parametrize("verb", tiered(CALLS, exhaustive=list(CALLS)[1:]))
def test_no_array_is_states_by_states(verb, monkeypatch):
    """Neither in the verb's program, nor in those that it traces to read the model."""
    programs, trace = [], jax.make_jaxpr

    def recording(*arguments, **options):
        def traced(*inputs):
            found = trace(*arguments, **options)(*inputs)
            programs.append(found[0] if isinstance(found, tuple) else found)
            return found

        return traced

    monkeypatch.setattr(jax, "make_jaxpr", recording)
    jax.make_jaxpr(CALLS[verb])(np.zeros((3, 2000)))
    shapes = {
        getattr(value.aval, "shape", ())
        for program in programs
        for part in all_programs(program)
        for equation in part.eqns
        for value in (*equation.invars, *equation.outvars)
    }
    assert (4000, 100) in shapes
    assert [shape for shape in shapes if sum(n >= 2000 for n in shape) > 1] == []
