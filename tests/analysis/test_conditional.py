"""Which entries of a state must be drawn. Nothing here compiles a filter."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax as sj
from smcjax.analysis.conditional import split_state
from smcjax.data.reading import read_series
from smcjax.laws.rows import match
from smcjax.runtime.jaxpr.sparsity import sparsity

pytestmark = pytest.mark.quick
X = np.array([0.3, -0.7, 1.1, 0.5])
FUNCTIONS = {
    "slices": lambda x, c: jnp.append(c * x[:2], jnp.exp(x[3]) + x[2]),
    "gather": lambda x, c: jnp.sin(x)[np.array([3, 0])] + x[np.array([1, 1])],
    "set and add": lambda x, c: x.at[1].set(x[0] ** 2).at[np.array([2, 2])].add(x[::3]),
    "known matrix": lambda x, c: np.triu(np.ones((4, 4))) @ jnp.where(np.arange(4) < 1, x**3, x),
    "built matrix": lambda x, c: jnp.kron(jnp.eye(2), jnp.array([[1, c], [0, c]])) @ x,
    "product": lambda x, c: jnp.stack([x[0] * x[1], x[2] / x[3], x[:2].sum()]),
    "roll": lambda x, c: jnp.roll(jnp.pad(jnp.tanh(x[:1]), (0, 3)) + x, 1),
    "reductions": lambda x, c: jnp.append(x.reshape(2, 2).sum(axis=0), jnp.exp(x[:1]).prod()),
    "cholesky": lambda x, c: jnp.linalg.cholesky(jnp.diag(jnp.exp(x[:3]))).ravel(),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_pattern_is_that_of_the_derivatives(name):
    found, products = sparsity(FUNCTIONS[name], X, jnp.array(0.7))
    steps = 1e-3 * np.eye(4)

    def at(x):
        return np.asarray(jax.jit(FUNCTIONS[name])(x, 0.7))

    slopes = np.array([at(X + h) - at(X - h) for h in steps]).T
    curvatures = np.array([at(X + h) + at(X - h) - 2 * at(X) for h in steps]).T
    np.testing.assert_array_equal(found.nonzero, at(X) != 0)
    np.testing.assert_array_equal(found.sources, np.abs(slopes) > 1e-12)
    np.testing.assert_array_equal(found.nonlinear, np.abs(curvatures) > 1e-12)
    assert np.argwhere(np.triu(products)).tolist() == (
        [[0, 1], [2, 3]] if name == "product" else []
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda x, c: jnp.where(c > 0, x, jnp.exp(x)),
        lambda x, c: jnp.exp(x)[jnp.int32(c)][None],
        lambda x, c: x[jnp.argmax(x)][None],
        lambda x, c: jnp.sort(x)[:1],
        lambda x, c: jax.lax.cond(c > 0, lambda: x, lambda: x * x[::-1] ** 2),
        lambda x, c: jax.lax.fori_loop(0, 2, lambda _, x: jnp.roll(x, 1) ** 2, x),
    ],
)
def test_no_value_of_a_parameter_is_assumed(function):
    assert sparsity(function, X, jnp.array(1.0))[0].nonlinear.any(axis=0).all()


def drawn(move, seen, start=lambda: dist.Normal(jnp.zeros(3), 1.0)):
    laws = {
        "initial": lambda self, step: start(),
        "transition": lambda self, x, step: move(x),
        "observation": lambda self, x, step: seen(x),
    }
    model, series = type("Own", (sj.Model,), laws)(), read_series([0.3, 1.0], None, None)
    found = jax.eval_shape(lambda series: split_state(model, match(model, series)), series)
    return found and (np.flatnonzero(found.is_drawn).tolist(), found.moves_means)


def walk(x):
    return dist.Normal(x, 1.0)


def volatile(x):
    return dist.Normal(x[0], jnp.exp(x[1]))


def in_parts(x):
    return sj.Joint({"level": dist.Normal(x["level"], 1.0), "v": dist.Gamma(9.0, 9 / x["v"])})


SPLITS = {
    "a volatility": ((walk, volatile), ([1], False)),
    "and its parent": ((lambda x: walk(x.at[1].add(x[2])), volatile), ([1, 2], False)),
    "a diagonal covariance": (
        (lambda x: dist.MultivariateNormal(x, jnp.diag(jnp.exp(x[2]) + jnp.arange(3.0))), volatile),
        ([1, 2], False),
    ),
    "correlated shocks": (
        (lambda x: sj.SingularNormal(x, [[1, 0], [0, 1], [0, 1]]), volatile),
        ([1, 2], False),
    ),
    "a coefficient": (
        (lambda x: walk(x.at[0].set(x[2] * x[0])), lambda x: walk(x[0] + x[1])),
        ([2], True),
    ),
    "student noise": ((walk, lambda x: dist.StudentT(4.0, x.sum(), 1.0)), ([], False)),
    "a gamma part": (
        (
            in_parts,
            lambda x: dist.Normal(x["level"], x["v"]),
            lambda: in_parts({"level": 0, "v": 1}),
        ),
        ([1], False),
    ),
    "feedback": ((lambda x: walk(x + x.sum()), volatile), None),
    "counts": ((walk, lambda x: dist.Poisson(jnp.exp(x[0]))), None),
    "a flat volatility": ((walk, volatile, lambda: sj.Diffuse(jnp.zeros(3))), None),
    "a flat level": (
        (walk, volatile, lambda: sj.Diffuse([0, 0, 0], where=[1, 0, 1], factor=[0, 1, 0])),
        ([1], False),
    ),
}


@pytest.mark.parametrize("name", SPLITS)
def test_the_fewest_entries_are_drawn(name):
    laws, expected = SPLITS[name]
    assert drawn(*laws) == expected
