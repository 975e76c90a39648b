"""Every method lowers for CUDA with no call back to the host. Nothing here needs or runs a GPU."""

import re

import jax
import numpy as np
import pytest

import smcjax as sj
from tests.cases import KEY
from tests.methods import METHODS, NAMES
from tests.ordinary import GammaVariance

SERIES = np.array([1.0, 0.0, np.nan, 3.0])


def assert_lowers(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    text = exported.mlir_module()
    targets = set(re.findall(r"custom_call @([\w.]+)", text))
    assert exported.platforms == ("cuda",)
    assert not [name for name in targets if re.search("callback|lapack|cpu", name)]
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)", text)


@pytest.mark.shapes
@pytest.mark.parametrize("name", NAMES)
def test_a_method_and_its_gradient_lower_for_cuda(name):
    entry = METHODS[name]

    def value(parameters, key):
        model, y = entry.model(*parameters), entry.unit * SERIES
        return sj.log_likelihood(model, y, entry.method, key=key, inputs=np.ones(len(y)))

    function = value if "grad" in entry.lacks else jax.value_and_grad(value)
    assert_lowers(function, np.array([0.7, 0.5, 0.4]), KEY)


@pytest.mark.exhaustive
def test_pilot_runs_and_a_reparameterised_model_lower_for_cuda():
    def value(model, key):
        return sj.log_likelihood(model, SERIES, sj.Twisted(8, defensive="auto"), key=key)

    assert_lowers(lambda key: jax.tree.leaves(jax.value_and_grad(value)(GammaVariance(), key)), KEY)


def test_a_callback_would_be_noticed():
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|platform"):
        assert_lowers(lambda x: jax.pure_callback(np.sin, x, x), 1.0)
