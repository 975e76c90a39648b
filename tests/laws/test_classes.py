"""The table of classes of law."""

import jax.numpy as jnp
import numpyro.distributions as dist
import pytest

from smcjax.analysis.transports import _has_quantiles
from smcjax.distributions.normal import as_gaussian
from smcjax.laws.classes import LAW_CLASSES
from smcjax.laws.densities import log_density

pytestmark = pytest.mark.quick


def test_a_way_to_be_concave_accounts_for_every_argument():
    # These are other names for an argument that is listed.
    aliases = {"covariance_matrix", "precision_matrix", "mean"}
    for kind, row in LAW_CLASSES.items():
        for argument, _, fixed in row.concave:
            assert set(getattr(kind, "arg_constraints", ())) - aliases <= {argument, *fixed}, kind


def test_a_subclass_keeps_its_own_density():
    class Flat(dist.Poisson):
        def log_prob(self, value):
            return jnp.zeros(())

    class Skewed(dist.Normal):
        pass

    assert log_density(Flat(2.0), 1.0) == 0
    assert as_gaussian(Skewed()) is None


def test_a_subclass_inherits_the_need_for_an_index_and_a_slow_quantile():
    class Choice(dist.CategoricalLogits):
        pass

    class Waiting(dist.Gamma):
        def icdf(self, q):
            return q

    assert log_density(Choice(jnp.log(jnp.array([0.25, 0.75]))), 1.0) == pytest.approx(
        jnp.log(0.75)
    )
    assert not _has_quantiles(Waiting(2.0))
