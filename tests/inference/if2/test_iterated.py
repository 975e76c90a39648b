import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from scipy import special, stats

import smcjax as sj
from smcjax.experiments.intervals import adjusted_interval
from smcjax.inference.if2.passes import initial_only
from smcjax.inference.local_regression import CurvedFrame, LocalFit
from smcjax.inference.response_surface import _optimum
from smcjax.inference.target import read_target
from smcjax.laws.rows import match
from tests.cases import KEY
from tests.distributions.populations import Herd, Y, exact_herd, optimum
from tests.exact import assert_mean
from tests.reference import table

matplotlib.use("Agg")
pytestmark = pytest.mark.optimised
NAMES = ("survival", "arrivals", "founders")


def assert_finds(fitted, exact, names):
    best, top, errors = exact
    assert fitted.converged
    for name, value, error in zip(names, best, errors, strict=True):
        assert (
            abs(fitted.estimates[name] - value) < 4 * fitted.monte_carlo_errors[name] + error / 20
        )
        assert fitted.standard_errors[name] == pytest.approx(error, rel=0.25)
    assert abs(fitted.log_likelihood - top) < 4 * fitted.log_likelihood_error + 0.02


def test_a_fit_meets_the_forward_recursion():
    fitted = sj.fit(Herd(0.1, 6.0, 3.0), Y, key=KEY)
    assert fitted.algorithm == "Bootstrap(1024) by iterated filtering"
    assert_finds(fitted, optimum(lambda *at: exact_herd(Y, *at)[0], [0.6, 1.5, 10]), NAMES)
    axes = sj.plot.traces(fitted)
    assert [ax.get_ylabel() for ax in axes] == ["log-likelihood", *sorted(NAMES)]
    np.testing.assert_allclose(
        axes[3].lines[1].get_ydata(), fitted.traces.parameters["survival"][1]
    )


@pytest.mark.exhaustive
def test_a_fit_under_jit_with_a_prior_on_a_panel_in_float32(float32):
    groups = np.arange(len(Y)) % 3

    def exact(arrivals, founders):
        total = sum(exact_herd(Y[groups == g], 0.6, arrivals, founders)[0] for g in range(3))
        return total + stats.norm.logpdf(founders, 5, 1)

    options = {"fixed": "survival", "prior": {"founders": dist.Normal(5.0, 1.0)}, "max_steps": 30}
    fitted = jax.jit(lambda key: sj.fit(Herd(), sj.Panel(Y, groups), key=key, **options))(KEY)
    best, top, errors = optimum(exact, [1.5, 10])
    assert_finds(fitted, (best, top - stats.norm.logpdf(best[1], 5, 1), errors), NAMES[1:])


@pytest.mark.quick
def test_fixed_perturbations_and_many_starts():
    options = {"fixed": "survival", "n_starts": 3, "n_iterations": 45, "cooling": 0.1}
    sizes = {"arrivals": 0.05, "founders": 0.2}
    found = sj.iterated_filter(Herd(0.6, 5.0, 4.0), Y, key=KEY, perturbation=sizes, **options)
    top = optimum(lambda *at: exact_herd(Y, 0.6, *at)[0], [1.5, 10])[1]
    ends = [found.traces.parameters[name][:, -1] for name in NAMES[1:]]
    heights = np.array([exact_herd(Y, 0.6, *end)[0] for end in zip(*ends, strict=True)])
    assert found.traces.parameters["founders"].shape == (3, 46)
    assert len(set(found.traces.parameters["founders"][:, 0].tolist())) == 3
    assert heights.min() > top - 0.25
    assert np.abs(found.log_likelihoods - heights).max() < 5 * found.log_likelihood_error
    assert found.log_likelihood == found.log_likelihoods.max()
    assert "the starts ended at" in str(found)
    with pytest.raises(ValueError, match="free parameters are"):
        sj.iterated_filter(Herd(), Y, key=KEY, perturbation=sizes)
    with pytest.raises(ValueError, match="a Bootstrap"):
        sj.iterated_filter(Herd(), Y, sj.Auxiliary(), key=KEY)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("model", "name"),
    [
        (Herd(), "founders"),
        (sj.models.SIR(2, 1, 0.5, 5, population=50, susceptible=0.5), "susceptible"),
    ],
)
def test_the_parameters_of_the_initial_state_are_found(model, name):
    target = read_target("fit", model, Y, None, KEY, None, None, (), None)[0]
    found = jax.jit(lambda: initial_only(target, match(model, target.series)[0]))()
    np.testing.assert_array_equal(found, [n == name for n in sorted(target.coordinates.names)])


class Ridge(sj.Model):
    """The first series fixes the product of the two parameters, and the second hardly one."""

    rate: jax.Array = sj.parameter(constraints.positive)
    share: jax.Array = sj.parameter(constraints.unit_interval)

    def initial(self, step):
        return self.transition(0, step)

    def transition(self, x, step):
        return sj.Simulator(lambda key: sj.random.binomial(key, 1, self.share))

    def observation(self, x, step):
        return dist.Normal(jnp.stack([self.rate * self.share, x]), jnp.array([0.05, 0.5]))


@pytest.mark.exhaustive
def test_standard_errors_follow_a_curved_ridge():
    y = np.array([[1.0, 0.1], [1.05, 0.9], [0.95, 1.2], [1.02, 0.2], [0.98, 0.6]])

    def exact(rate, share):
        either = stats.norm.pdf(y[:, 1:], [0, 1], 0.5) @ [1 - share, share]
        return (stats.norm.logpdf(y[:, 0], rate * share, 0.05) + np.log(either)).sum()

    assert_finds(sj.fit(Ridge(8.0, 0.2), y, key=KEY), optimum(exact, [2, 0.5]), ("rate", "share"))


def test_a_profile_interval_meets_the_forward_recursion():
    grid, fixed = np.linspace(0.4, 0.85, 12), ("arrivals", "founders")
    found = sj.profile(
        Herd(), Y, over={"survival": grid}, key=KEY, maximise=True, fixed=fixed, n_runs=8
    )
    fine = np.linspace(0.25, 0.9, 261)
    heights = np.array([exact_herd(Y, survival)[0] for survival in fine])
    inside, interval = fine[heights > heights.max() - 1.92], found.interval()
    np.testing.assert_allclose(interval[:2], inside[[0, -1]], atol=0.015)
    assert "smoothed" in [line.get_label() for line in sj.plot.profile(found).lines]


@pytest.mark.filterwarnings("ignore:The profile has not fallen")
def test_an_interval_covers_where_the_plain_cut_off_does_not():
    rng, grid, covered = np.random.default_rng(0), np.linspace(-4, 4, 12), []
    for _ in range(400):
        heights = -((grid - rng.normal()) ** 2) / 2 + 3 * rng.normal(size=len(grid))
        found = adjusted_interval(grid, heights, 0.95)
        plain = grid[heights > heights.max() - 1.92]
        covered.append([not (found.lower > 0 or found.upper < 0), plain[0] <= 0 <= plain[-1]])
    assert_mean(np.array(covered)[:, 0], 0.95, precision=0.02)
    assert np.mean(covered, axis=0)[1] < 0.8


def test_the_reported_error_is_the_scatter_of_the_estimates():
    rng, grid = np.random.default_rng(0), np.linspace(-4, 4, 16)
    found = [adjusted_interval(grid, rng.normal(-(grid**2) / 2, 0.5), 0.9) for _ in range(400)]
    _, _, estimate, statistical, error, drop = np.array([each[:6] for each in found]).T
    assert_mean(estimate**2 - error**2, 0, precision=0.3 * np.mean(error**2))
    np.testing.assert_allclose(drop, stats.chi2.ppf(0.9, 1) / 2 * (1 + (error / statistical) ** 2))


@pytest.mark.quick
def test_an_exact_skewed_profile_keeps_its_interval_and_an_open_end_is_told():
    grid = np.linspace(0.5, 9, 18)
    found = adjusted_interval(grid, special.xlogy(3, grid) - grid, 0.95, noisy=False)
    assert found[:2] == pytest.approx((0.746, 7.779), abs=0.02)
    with pytest.warns(RuntimeWarning, match="no upper end"):
        assert np.isnan(adjusted_interval(grid[:10], 3 * np.log(grid[:10]) - grid[:10], 0.95).upper)


def consett(beta, rho, eta):
    options = {"population": 38_000, "substep": 1 / 7, "observed": "recoveries"}
    return sj.models.SIR(beta, 2.0, rho, 10.0, susceptible=eta, **options)


@pytest.mark.exhaustive
def test_consett_measles():
    cases = table("consett").cases.to_numpy()
    runs = sj.replicate(consett(3.788, 0.05785, 0.5885), cases, key=KEY, n_runs=64)
    # The published value has a standard error of 0.04, and these runs one of 0.035.
    assert runs.log_mean_likelihood == pytest.approx(-104.27, abs=4 * np.hypot(0.04, 0.035))
    fitted = sj.fit(consett(20, 0.5, 0.1), cases, key=KEY, fixed=("recovery", "concentration"))
    assert fitted.converged
    assert fitted.log_likelihood > -104.27 - 0.5


@pytest.mark.quick
def test_a_response_surface_has_a_maximum_only_if_its_curvature_is_clear_of_the_noise():
    frame = CurvedFrame(jnp.zeros(2), 2 * jnp.eye(2), jnp.zeros((2, 2, 2)))
    slope, curvatures = jnp.array([0.1, -0.2]), jnp.array([0.5, 2.0])
    clear, noisy = (
        jax.jit(_optimum)(LocalFit(frame, slope, jnp.eye(2), curvatures, errors, jnp.eye(2)), None)
        for errors in (0.1 * curvatures, 0.6 * curvatures)
    )
    assert clear.settled and not noisy.definite
    assert_allclose(clear.step, 2 * slope / curvatures)
    assert_allclose(clear.root.diagonal() ** 2, 4 / curvatures)
