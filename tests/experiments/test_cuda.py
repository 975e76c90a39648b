"""Every method lowers for CUDA with no call back to the host. Nothing here needs or runs a GPU."""

import re

import jax
import numpy as np
import pytest

import smcjax as sj
from tests.cases import KEY, PAIRS, Counts, linear
from tests.ordinary import ROUGH_FUNDS, GammaVariance
from tests.regimes.models import SwitchingLevel

SERIES = np.array([1.0, 0.0, np.nan, 3.0])
COUNTED = Counts(), SERIES
LINEAR = linear(), PAIRS
SINE = sj.models.SineDiffusion(), SERIES

# The method, a case that it serves, and whether it has a gradient.
TABLE = [
    (sj.Kalman(), LINEAR, True),
    (sj.ExtendedKalman(), COUNTED, True),
    (sj.UnscentedKalman(), COUNTED, True),
    (sj.Laplace(), COUNTED, True),
    (sj.Grid(16), COUNTED, True),
    (sj.Bootstrap(8), COUNTED, True),
    (sj.Guided(8), LINEAR, True),
    (sj.Auxiliary(8), COUNTED, True),
    (sj.Twisted(8), COUNTED, True),
    (sj.LaplaceTwisted(8), COUNTED, True),
    (sj.Twisted(8, defensive="auto"), (GammaVariance(), SERIES), True),
    (sj.LaplaceGuided(8), COUNTED, True),
    (sj.FiniteState(), (ROUGH_FUNDS, SERIES), True),
    (sj.RaoBlackwellised(8), (SwitchingLevel(), SERIES), True),
    (sj.IAPF(8), COUNTED, True),
    (sj.KernelTwisted(8), COUNTED, True),
    (sj.BatchTwisted(8, batch_size=2), COUNTED, True),
    (sj.GaussianImportance(8), COUNTED, True),
    (sj.StudentImportance(8), COUNTED, True),
    (sj.EIS(8), COUNTED, True),
    (sj.PolarEIS(8), (sj.models.BearingsOnly(), np.array([1.8, 1.9, np.nan])), True),
    (sj.ImportanceFilter(8), COUNTED, True),
    (sj.RandomWeight(8), SINE, True),
    (sj.ExactPropagation(8), SINE, False),
    (sj.ExactSimulation(8), SINE, False),
]


def assert_lowers(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    text = exported.mlir_module()
    targets = set(re.findall(r"custom_call @([\w.]+)", text))
    assert exported.platforms == ("cuda",)
    assert not [name for name in targets if re.search("callback|lapack|cpu", name)]
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)", text)


@pytest.mark.parametrize(
    ("method", "case", "differentiable"), TABLE, ids=[type(row[0]).__name__ for row in TABLE]
)
def test_a_method_and_its_gradient_lower_for_cuda(method, case, differentiable):
    def value(model, key):
        return sj.log_likelihood(model, case[1], method, key=key)

    if not differentiable:
        with pytest.raises(TypeError, match=r"gradient|derivative|differentia"):
            jax.eval_shape(jax.grad(value), case[0], KEY)
    function = jax.value_and_grad(value) if differentiable else value
    assert_lowers(lambda key: jax.tree.leaves(function(case[0], key)), KEY)


def test_the_table_has_every_public_method():
    classes = {thing for thing in vars(sj).values() if isinstance(thing, type)}
    methods = {cls for cls in classes if issubclass(cls, sj.Method)} - {sj.Method}
    assert methods == {type(row[0]) for row in TABLE}


def test_a_callback_would_be_noticed():
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|platform"):
        assert_lowers(lambda x: jax.pure_callback(np.sin, x, x), 1.0)
