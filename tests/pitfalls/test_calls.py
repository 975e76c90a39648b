"""Bad input to an eager call raises, and the size of the input does not grow a program."""

import functools

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax as sj
from smcjax.runtime.jaxpr.traces import inner_programs
from tests.cases import KEY
from tests.methods import METHODS, NAMES, Counts
from tests.online.cases import Reader
from tests.pitfalls.table import COUNT_ROWS, Row
from tests.tiers import tiered

VERBS = {
    "log_likelihood": sj.log_likelihood,
    "filter": sj.filter,
    "smooth": sj.smooth,
    "fit": sj.fit,
    "pit": sj.pit,
    "forecast": functools.partial(sj.forecast, horizon=1, future_inputs=[1.0]),
    "replicate": functools.partial(sj.replicate, n_runs=2),
    "compare": lambda model, y, method, **rest: sj.compare(model, y, [method], n_runs=2, **rest),
    "likelihood_variance": sj.likelihood_variance,
    "sample_posterior": functools.partial(
        sj.sample_posterior,
        prior={"phi": dist.Beta(2, 2), "sigma": dist.HalfNormal(), "level": dist.Normal()},
    ),
    "update": lambda model, y, method, key, inputs: sj.update(
        sj.start(model, method, key=key), y, inputs=inputs
    ),
}


@pytest.mark.parametrize(
    "verb",
    tiered(
        VERBS, quick=["log_likelihood", "filter", "fit", "replicate", "sample_posterior", "update"]
    ),
)
def test_eager_calls_name_what_is_wrong(verb, subtests):
    for label, row in COUNT_ROWS.items():
        if row.status.startswith("INVALID"):
            culprit = (
                f"row {row.step}" if row.step >= 0 else "`phi`" if "phi" in label else "`sigma`"
            )
            with subtests.test(label), pytest.raises(ValueError, match=culprit):
                model, inputs = Counts(*row.parameters), np.array(row.inputs, float)
                VERBS[verb](model, row.y, sj.Bootstrap(8), key=KEY, inputs=inputs)


def count_equations(jaxpr):
    return sum(1 + sum(map(count_equations, inner_programs(each))) for each in jaxpr.eqns)


@pytest.mark.parametrize("name", NAMES)
def test_the_program_does_not_grow_with_the_series(name):
    entry = METHODS[name]

    def size(length):
        def run(y):
            model = entry.model(*Row().parameters)
            return sj.log_likelihood(model, y, entry.method, key=KEY, inputs=y)

        return count_equations(jax.make_jaxpr(run)(np.ones(length)))

    # Both are long enough for the loop to be checkpointed.
    assert size(20_000) == size(2000)


@pytest.mark.quick
def test_forgotten_inputs_are_named():
    model = Counts(*Row().parameters)
    with pytest.raises(TypeError, match="no `inputs`"):
        sj.smooth(model, Row().y, key=KEY)
    with pytest.raises(TypeError, match="no `inputs`"):
        sj.simulate(model, 3, key=KEY)
    with pytest.raises(TypeError, match="no `inputs`"):
        sj.log_likelihood(Reader(), Row().y)
