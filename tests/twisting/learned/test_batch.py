import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import smcjax as sj
from smcjax.core.method import FilterRequest
from smcjax.data.reading import read_series
from smcjax.laws.rows import match
from tests import cases, exact
from tests.cases import COUNTS, KEY, PAIRS
from tests.twisting.learned.models import JUMPS, Jumpy

# The fit that compiles fastest.
QUICK = sj.IAPF(32, start="bootstrap", objective="log", repeats=0)


def test_defaults_are_unbiased_after_each_batch_and_give_the_filtering_law():
    truth, method = cases.exact_counts(), sj.BatchTwisted(256, batch_size=3)
    runs = exact.over_keys(lambda key: sj.filter(cases.Counts(), COUNTS, method, key=key), 300)
    exact.assert_unbiased(runs.log_likelihood, truth.log_likelihood, precision=0.002)
    exact.assert_mean(runs.mean, truth.filtered_mean, precision=0.004, slack=0.003)
    exact.assert_mean(runs.variance, truth.filtered_variance, precision=0.004, slack=0.003)
    six_rows = sj.log_likelihood(cases.Counts(), COUNTS[:6], sj.Grid())
    exact.assert_unbiased(runs.details["batch_log_likelihood"][:, 5], six_rows, precision=0.002)


@pytest.mark.optimised
def test_pieces_match_the_whole_series():
    model = cases.Counts()
    method = sj.BatchTwisted(64, batch_size=3, overlap=4, fit=QUICK)
    data = match(model, read_series(np.r_[COUNTS, 2, 5, 1], None, None))
    piece = eqx.filter_jit(
        lambda data, carry: method.filter_piece(model, data, KEY, FilterRequest(), carry)
    )
    whole, end = piece(data, None)
    # One row first, then pairs, which start at every place in a batch.
    results, carry, totals = [], None, {}
    for start, stop in [(0, 1), (1, 3), (3, 5), (5, 7), (7, 9), (9, 11)]:
        result, carry = piece(data[start:stop], carry)
        results.append(result)
        totals[stop - 1] = sum(result.log_likelihood for result in results)
    for row in (2, 8, 10):
        np.testing.assert_allclose(totals[row], whole.details["batch_log_likelihood"][row], 1e-9)
    np.testing.assert_allclose(totals[10], whole.log_likelihood, 1e-9)
    for field in ("mean", "variance", "ess"):
        joined = np.concatenate([getattr(result, field) for result in results])
        np.testing.assert_allclose(joined, getattr(whole, field), rtol=1e-8)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-8), carry, end)
    particles, log_weights = carry.population
    np.testing.assert_allclose(jax.nn.softmax(log_weights) @ particles, whole.mean[-1])


@pytest.mark.quick
def test_overlapping_batches_are_unbiased_and_smooth():
    truth, method = cases.exact_counts(), sj.BatchTwisted(128, batch_size=3, overlap=2, fit=QUICK)
    runs = exact.over_keys(
        lambda key: sj.smooth(cases.Counts(), COUNTS, method, key=key, n_paths=0), 400
    )
    exact.assert_unbiased(runs.log_likelihood, truth.log_likelihood, precision=0.003)
    exact.assert_mean(runs.mean, truth.smoothed_mean, precision=0.005, slack=0.003)


def test_a_lookahead_that_reaches_the_end_is_exact_for_a_linear_model():
    model = cases.singular()
    method = sj.BatchTwisted.lookahead(8, len(PAIRS) - 1, fit=sj.LaplaceTwisted())
    truth = exact.dense_gaussian(model, PAIRS).log_likelihood
    np.testing.assert_allclose(exact.estimates(model, PAIRS, method, 3), truth, rtol=1e-9)


@pytest.mark.exhaustive
def test_a_short_lookahead_is_unbiased():
    method = sj.BatchTwisted.lookahead(32, 1, fit=QUICK)
    draws = exact.estimates(cases.Counts(), COUNTS, method, 2000)
    exact.assert_unbiased(draws, cases.exact_counts().log_likelihood, precision=0.005)


def test_an_impossible_row_is_named_and_spares_the_other_runs():
    class Bounded(cases.Counts):
        def observation(self, x, step):
            return dist.Uniform(x - 1, x + 1, validate_args=True)

    method = sj.BatchTwisted(64, batch_size=2, overlap=1, fit=QUICK)
    y = np.array([[0.5, 1.0, 0.7, 99.0, 1.0], [0.5, 1.0, 0.7, 1.2, 1.0]])
    runs = jax.vmap(lambda y: sj.filter(Bounded(), y, method, key=KEY))(y)
    assert runs.status.name == ["IMPOSSIBLE", "OK"] and runs.status.step[0] == 3
    assert runs.log_likelihood[0] == -np.inf and np.isfinite(runs.mean).all()
    assert runs.log_likelihood[1] == pytest.approx(-4.2, abs=0.6)


def test_no_array_of_particles_grows_with_the_series():
    def traced(n_rows):
        method = sj.BatchTwisted(32, batch_size=5, fit=QUICK)
        run = jax.make_jaxpr(lambda y: sj.log_likelihood(cases.Counts(), y, method, key=KEY))
        return str(run(np.ones(n_rows)))

    short, long = traced(105), traced(1005)
    assert short.count("=") == long.count("=")
    assert "[5,32]" in long and not any(
        f"[{rows}" in long for rows in ("1005,32", "201,5,32", "201,32")
    )


@pytest.mark.quick
def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match="fit=KernelTwisted"):
        sj.log_likelihood(Jumpy(), JUMPS, sj.BatchTwisted(64), key=KEY)
    for options in ({"batch_size": 0}, {"overlap": -1}, {"fit": sj.Bootstrap()}):
        with pytest.raises((ValueError, TypeError), match=next(iter(options))):
            sj.BatchTwisted(64, **options)
