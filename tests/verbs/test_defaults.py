"""The default on the models that people write, and what it says of itself."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import smcjax as sj
from tests import exact, ordinary, reference
from tests.cases import KEY
from tests.exact import assert_mean, assert_unbiased, estimates, over_keys
from tests.tiers import tiered
from tests.trust.models import Custom

IN_CI = ["Nile, Student shocks", "Ricker counts"]
OTHERS = ["Nile, Student noise", "Nutria", "S&P, log-normal variance", "S&P, with jumps"]


@pytest.mark.optimised
@pytest.mark.parametrize("name", tiered([*IN_CI, *OTHERS], exhaustive=OTHERS))
def test_ordinary_models_meet_their_exact_values(name):
    model, y, value, _ = ordinary.CASES[name]()
    found = estimates(model, y, None, 12)
    assert_unbiased(found, value, precision=0.012, slack=1e-4)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_the_gamma_variance_meets_its_exact_value():
    model, y, value, _ = ordinary.CASES["S&P, Gamma variance"]()
    assert_unbiased(estimates(model, y, sj.Twisted(), 8), value, precision=0.04)


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_robust_noise_with_a_vague_seasonal_is_precise():
    model, y, *_ = ordinary.log_drivers()
    assert estimates(model, y, sj.Twisted(), 20).std() < 0.05


@pytest.mark.exhaustive
@pytest.mark.optimised
def test_the_ricker_maximum_is_found_from_afar():
    fitted = sj.fit(ordinary.Ricker(20.0, 1.0, 20.0), ordinary.CASES["Ricker counts"]().y, key=KEY)
    assert fitted.converged and fitted.method == "Twisted(128)"
    assert abs(fitted.log_likelihood + 137.1788) < 4 * fitted.log_likelihood_error + 0.005
    for name, value in {"r": 44.852, "sigma": 0.19254, "phi": 10.199}.items():
        assert abs(fitted.estimates[name] - value) < 0.05 * fitted.standard_errors[name]


@pytest.mark.optimised
def test_the_growth_model_gets_a_defensive_mixture_and_says_so():
    model, y, value, _ = reference.growth()
    runs = over_keys(lambda key: sj.filter(model, y, key=key), 100)
    assert_unbiased(runs.log_likelihood, value, precision=0.1)
    assert runs.log_likelihood.var() < 2 * estimates(model, y, sj.Bootstrap(), 100).var()
    assert runs.method.startswith("Twisted(1024) with defensive=")
    assert "particles ignore it." in sj.explain(model, y)


Y = np.array([3.9, 4.4, np.nan, 3.6])
TWO_SIGNS = Custom(
    start=lambda theta: dist.Normal(0.0, 1e4),
    move=lambda theta, x, step: dist.Normal(x, 0.2),
    emit=lambda theta, x, step: dist.Normal(x**2, 0.5),
)


def two_signs_exact():
    return exact.latent_ar(1.0, 0.2, lambda y, x: stats.norm.pdf(y, x**2, 0.5), Y, start=(0, 1e4))


def test_both_modes_are_found_from_a_vague_start():
    runs = over_keys(lambda key: sj.filter(TWO_SIGNS, Y, key=key), 200)
    # One mode alone would give half the likelihood, and a mean near 2.
    assert_unbiased(runs.log_likelihood, two_signs_exact().log_likelihood, precision=0.02)
    assert_mean(runs.mean[:, -1], 0.0, precision=0.05, slack=0.05)


def test_a_stream_finds_them_too_however_it_is_cut():
    def totals(key):
        state = sj.start(TWO_SIGNS, key=key)
        assert isinstance(state.method, sj.LaplaceGuided)
        whole, piece = (sj.update(state, y)[0] for y in (Y, Y[:1]))
        return whole.log_likelihood, sj.update(piece, Y[1:])[0].log_likelihood

    whole, pieces = over_keys(totals, 200)
    assert_unbiased(whole, two_signs_exact().log_likelihood, precision=0.02)
    assert_allclose(pieces, whole, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:Not converged")
def test_a_fit_that_began_in_one_mode_is_made_again_with_both():
    model = Custom(
        start=lambda theta: dist.Normal(0.3, 2.0),
        move=TWO_SIGNS.move,
        emit=lambda theta, x, step: dist.Normal(x**2 + theta, 0.5),
    )
    fitted = sj.fit(model, Y, key=KEY, prior={"theta": dist.Normal(0.0, 0.3)}, max_steps=30)

    def density(y, x):
        return stats.norm.pdf(y, x**2 + float(fitted.model.theta), 0.5)

    truth = exact.latent_ar(1.0, 0.2, density, Y, start=(0.3, 2.0)).log_likelihood
    # The higher mode alone is short by 0.55.
    assert abs(fitted.log_likelihood - truth) < 4 * fitted.log_likelihood_error < 0.2


@pytest.mark.exhaustive
def test_a_stream_of_the_nile_with_student_shocks():
    model, y, value, _ = ordinary.CASES["Nile, Student shocks"]()
    found = over_keys(lambda key: sj.update(sj.start(model, key=key), y)[0].log_likelihood, 20)
    assert_unbiased(found, value, precision=0.1)


def test_a_defensive_mixture_is_unbiased_whatever_the_twist():
    model, y = Custom(emit=lambda theta, x, step: dist.StudentT(2.0, x, 0.3)), [0.2, 3.0, 0.1]
    total = exact.latent_ar(0.8, 0.6, lambda y, x: stats.t.pdf(y, 2, x, 0.3), y, start=(0, 1))
    wrong = sj.fit_twist(Custom(), [-4.0, -4.0, -4.0])
    found = estimates(model, y, sj.Twisted(128, twist=wrong, defensive=0.5), 1000)
    assert_unbiased(found, total.log_likelihood)
    with pytest.raises(ValueError, match="defensive"):
        sj.Twisted(defensive="yes")


@pytest.mark.quick
def test_every_result_names_its_method():
    model, y = Custom(), [0.3, 1.2]
    state, piece = sj.update(sj.start(model), y)
    results = (
        sj.filter(model, y),
        sj.smooth(model, y),
        piece,
        sj.forecast(state, horizon=1, key=KEY),
    )
    assert {result.method for result in results} == {"Kalman"}
    assert sj.replicate(model, y, sj.Bootstrap(64), key=KEY).method == "Bootstrap(64)"
    assert sj.explain(model, y).startswith("Kalman, since the model is linear Gaussian")
    counts = sj.models.PoissonAR(0.5, 0.3, 1.0)
    assert "log-concave" in sj.explain(counts, [1, 2])
    assert sj.explain(counts, [1, 2], verb="update").startswith("LaplaceGuided(1024)")


BENT = Custom(move=lambda theta, x, step: dist.Normal(jax.numpy.sin(x) + theta, 0.5))


def test_a_study_begun_under_an_earlier_default_goes_on(tmp_path):
    options = {"key": KEY, "n_runs": 3, "checkpoint": tmp_path / "study"}
    earlier = sj.replicate(BENT, Y, sj.Auxiliary(adaption="full"), **options)
    again = sj.replicate(BENT, Y, **options)
    assert_array_equal(again.log_likelihood, earlier.log_likelihood)
    assert again.method == "Auxiliary(1024)"


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_chain_begun_under_an_earlier_default_goes_on(tmp_path):
    options = {"prior": {"theta": dist.Normal()}, "n_samples": 25, "n_warmup": 25, "n_chains": 1}
    options |= {"key": KEY, "checkpoint": tmp_path / "chain", "tune_particles": False}
    earlier = sj.sample_posterior(
        BENT, Y, sj.Auxiliary(adaption="full"), correlation=0.0, **options
    )
    again = sj.sample_posterior(BENT, Y, correlation=0.0, **options)
    assert_array_equal(again.samples["theta"], earlier.samples["theta"])
