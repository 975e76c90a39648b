"""Advice names only methods that serve the model, and never the one that ran."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax as sj
from smcjax.core.notes import Note
from smcjax.structural import Level, Poisson, Structural
from smcjax.verbs.checks import read_call
from smcjax.verbs.problem import resolve
from tests import cases
from tests.cases import KEY

Code = sj.Status.Code
Y = np.array([1.0, 0.0, 2.0])


class Simulated(cases.Counts):
    def transition(self, x, step):
        return sj.Simulator(lambda key: 0.5 * x + jax.random.normal(key))


class Pair(sj.Model):
    def initial(self, step):
        return dist.Normal(jnp.zeros(2), 1.0)

    def transition(self, x, step):
        return dist.Normal(x, 1.0)

    def observation(self, x, step):
        return dist.Poisson(jnp.exp(x.sum()))


class Reverting(sj.Model):
    def initial(self, step):
        return dist.Normal(0.0, 1.0)

    def drift(self, x):
        return -x

    def volatility(self, x):
        return 1.0

    def observation(self, x, step):
        return dist.Normal(x, 1.0)


SUB_STEPS = sj.EulerMaruyama(Reverting(), 3)
DIFFUSE = Structural(level=Level(0.1), family=Poisson())


def named(message):
    return set(re.findall(r"\b(Twisted|Grid|Bootstrap|Kalman|LaplaceGuided)\b", message))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("model", "method", "verb", "code", "advised"),
    [
        (cases.Counts(), sj.Bootstrap(), "filter", Code.WEIGHTS_COLLAPSED, {"Twisted", "Grid"}),
        (cases.Counts(), sj.Bootstrap(), "update", Code.WEIGHTS_COLLAPSED, {"Grid"}),
        (cases.Counts(), sj.Bootstrap(), "sample_posterior", Code.WEIGHTS_COLLAPSED, {"Twisted"}),
        (cases.Counts(), sj.Twisted(), "filter", Code.WEIGHTS_COLLAPSED, {"Grid"}),
        (Pair(), sj.Twisted(), "filter", Code.WEIGHTS_COLLAPSED, set()),
        (Pair(), sj.Twisted(), "filter", Code.SEVERAL_MODES, {"Bootstrap"}),
        (Simulated(), sj.Bootstrap(), "filter", Code.WEIGHTS_COLLAPSED, set()),
        (SUB_STEPS, sj.Bootstrap(), "filter", Code.WEIGHTS_COLLAPSED, set()),
        (DIFFUSE, sj.Laplace(), "filter", Code.NO_MODE, set()),
    ],
)
def test_a_status_names_the_methods_that_serve(model, method, verb, code, advised):
    problem = resolve(*read_call(model, Y, method, None, None), method, verb)
    assert named(problem.advised(sj.Status.when(True, code)).message) == advised


@pytest.mark.quick
def test_the_advice_reaches_the_warning_and_the_result_but_not_the_pytree():
    with pytest.warns(sj.StatusWarning, match="WEIGHTS_COLLAPSED.*Twisted or Grid"):
        found = sj.filter(cases.Counts(), [1.0, 900.0], sj.Bootstrap(64), key=KEY)
    assert "Twisted or Grid" in found.status.message
    assert jax.tree.structure(found.status) == jax.tree.structure(sj.Status.success())


@pytest.mark.quick
@pytest.mark.parametrize(
    ("model", "method", "advised"),
    [
        (SUB_STEPS, sj.Laplace(), {"Bootstrap"}),
        (Simulated(), sj.Kalman(), {"Bootstrap"}),
        (Pair(), sj.Grid(), {"Twisted", "Bootstrap"}),
        (DIFFUSE, sj.Bootstrap(), {"Twisted"}),
    ],
)
def test_a_refusal_names_the_methods_that_serve(model, method, advised):
    with pytest.raises(ValueError, match="cannot serve") as refusal:
        sj.log_likelihood(model, Y, method, key=KEY)
    assert named(str(refusal.value).partition(" Use ")[2]) == advised
    for name in advised:
        eqx.filter_eval_shape(sj.log_likelihood, model, Y, getattr(sj, name)(), key=KEY)


@pytest.mark.quick
def test_a_subclass_inherits_no_promise_about_its_own_code():
    class Own(sj.Bootstrap):
        pass

    assert sj.Bootstrap._takes_padding and sj.Bootstrap._cross_checked and sj.Bootstrap._iterable
    assert not (Own._takes_padding or Own._cross_checked or Own._iterable or Own._cures)
    assert Own()._streams and Own._takes_lag


@pytest.mark.quick
def test_notes_keep_the_numbers_that_files_hold():
    stored = {
        876028334: "errors add up",
        1365018664: "left one value",
        2098250440: "follows ancestors",
        1138984630: "`n_draws`",
        1628030237: "start is diffuse",
        421422156: "ran untwisted",
        1003040003: "Gaussian approximation",
        644468029: "Gaussian approximation",
        1711359248: "a quarter",
        1566039751: "nine in ten",
        1531239172: "far higher likelihood",
        1994000001: "is an approximation",
        1994000002: "positive state in logs",
        1994000051: "entries that are drawn",
        1994000052: "filtering laws alone",
        1994000053: "log-likelihood alone",
        1994000003: "members are too few",
        1994000101: "hold no limit",
        1994000102: "the largest integer",
    }
    assert set(Note) - {Note.NONE} <= stored.keys()
    for number, words in stored.items():
        assert words in sj.Status.when(True, Code.OK, note=number).message
