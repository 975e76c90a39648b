"""A flat start against least squares and quadrature, for each method that takes one."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import smcjax as sj
from smcjax import structural as st
from tests.cases import KEY
from tests.exact import assert_mean, assert_unbiased, quadrature
from tests.tiers import exhaustive, quick, tiered
from tests.trust.models import Custom, slope

MATRIX = np.array([[0.9, 0.5, 0.0], [-0.2, 1.0, 0.3], [0.0, 0.1, 0.5]])
DESIGN, NOISE = np.array([[1.0, 2.0, 0.0], [0.5, 1.0, 1.0]]), np.array([[0.5, 0.0], [0.3, 0.4]])
PAIRS = np.array([[np.nan, np.nan], [1, 3], [np.nan, 0.5], [2, np.nan], [-1, 0.3], [4, 2]])
SHOCK = np.array([[0.3], [0.0], [0.6]])
# As lists, since JAX 0.10 keeps a NumPy constant in the precision in which it was first traced.
MOVE, LOADINGS = MATRIX.tolist(), DESIGN.tolist()
MODEL = Custom(
    0.9,
    lambda theta: sj.Diffuse(jnp.array([5.0, 0, 1]), where=[1, 1, 0], factor=[[0], [0], [theta]]),
    lambda theta, x, step: sj.SingularNormal(theta * jnp.array(MOVE) @ x + 0.2, SHOCK.tolist()),
    lambda theta, x, step: sj.SingularNormal(jnp.array(LOADINGS) @ x, NOISE.tolist()),
)


def least_squares(theta=0.9, y=PAIRS):
    """The log-likelihood, and the states' means and variances."""
    n, seen = len(y), np.isfinite(y.ravel())
    spread = np.linalg.inv(np.eye(3 * n) - np.kron(np.eye(n, k=-1), theta * MATRIX))
    mean, flat = spread @ np.r_[0, 0, 1, np.full(3 * n - 3, 0.2)], spread[:, :2]
    shocks = np.kron(np.eye(n), SHOCK)
    shocks[:3, 0] = 0, 0, theta
    cov, design = spread @ shocks @ shocks.T @ spread.T, np.kron(np.eye(n), DESIGN)[seen]
    total = design @ cov @ design.T + np.kron(np.eye(n), NOISE @ NOISE.T)[np.ix_(seen, seen)]
    weight, x, residual = np.linalg.inv(total), design @ flat, y.ravel()[seen] - design @ mean
    information = x.T @ weight @ x
    best = np.linalg.solve(information, x.T @ weight @ residual)
    value = stats.multivariate_normal.logpdf(residual, x @ best, total)
    gain = cov @ design.T @ weight
    left = flat - gain @ x
    variance = np.diag(cov - gain @ design @ cov + left @ np.linalg.solve(information, left.T))
    means = mean + gain @ residual + left @ best
    return (
        value - np.linalg.slogdet(information / (2 * np.pi))[1] / 2,
        means.reshape(n, 3),
        variance.reshape(n, 3),
    )


@pytest.mark.parametrize(
    ("method", "wide"),
    [
        quick(sj.Kalman(), True),
        (sj.Kalman(), False),
        (sj.Laplace(), True),
        exhaustive(sj.Laplace(), False),
    ],
    ids=["Kalman-float64", "Kalman-float32", "Laplace-float64", "Laplace-float32"],
)
def test_a_partly_flat_start_is_least_squares(method, wide):
    close = {"atol": 1e-8 if wide else 1e-3, "rtol": 1e-8 if wide else 1e-3}
    value, mean, variance = least_squares()
    with jax.enable_x64(wide):
        model = MODEL.at(jnp.array(0.9, float))
        found = sj.smooth(model, PAIRS, method, key=KEY, n_paths=4000)
        filtered = sj.filter(model, PAIRS, method, quantiles=(0.1, 0.9))
        gradient = jax.grad(lambda at: sj.log_likelihood(model.at(at), PAIRS, method))(model.theta)
    assert_allclose(found.log_likelihood, value, **close)
    assert_allclose([found.mean, found.variance], [mean, variance], **close)
    assert_mean(found.paths, mean, precision=0.1)
    assert_mean((np.asarray(found.paths) - mean) ** 2 / variance, 1, precision=0.03)
    assert_allclose(
        gradient, slope(lambda theta: least_squares(theta)[0], 0.9), rtol=1e-6 if wide else 1e-2
    )
    assert np.isinf(filtered.variance[0]).tolist() == [True, True, False]
    assert np.asarray(filtered.quantiles)[0, :, 0].tolist() == [-np.inf, np.inf]
    early = least_squares(y=PAIRS[:4])
    assert_allclose([filtered.mean[3], filtered.variance[3]], [early[1][3], early[2][3]], **close)


@pytest.mark.parametrize(
    "method",
    [sj.Twisted(8), exhaustive(sj.LaplaceTwisted(8)), sj.GaussianImportance(8)],
    ids=lambda m: m._label,
)
def test_samplers_are_exact_for_a_linear_model(method):
    found = jax.value_and_grad(lambda at: sj.log_likelihood(MODEL.at(at), PAIRS, method, key=KEY))
    exact = least_squares()[0], slope(lambda theta: least_squares(theta)[0], 0.9)
    assert_allclose(found(jnp.array(0.9)), exact, rtol=1e-5)


def test_a_stream_resolves_its_start_across_a_file(tmp_path):
    state, first = sj.update(sj.start(MODEL), PAIRS[:1])
    sj.save_state(tmp_path / "state", state)
    with pytest.warns(sj.StatusWarning, match="STILL_DIFFUSE"):
        sj.forecast(state, horizon=1, key=KEY, n_draws=4)
    state, rest = sj.update(sj.load_state(tmp_path / "state", MODEL), PAIRS[1:])
    value, mean, _ = least_squares()
    assert np.isinf(first.variance[0, 0])
    assert_allclose([state.log_likelihood, *rest.mean[-1]], [value, *mean[-1]])
    ahead = sj.forecast(state, horizon=1, key=KEY)
    assert_mean(ahead.states[:, 0], 0.9 * MATRIX @ mean[-1] + 0.2, precision=0.05)


def test_data_without_noise_and_a_flat_part_of_a_joint():
    y = np.array([3.0, 3.5, 2.0])
    walk = st.Structural(level=st.Level(0.7), family=st.Gaussian(0))
    assert_allclose(sj.log_likelihood(walk, y), stats.norm.logpdf(np.diff(y), 0, 0.7).sum())
    joint = Custom(
        0.0,
        lambda _: sj.Joint({"a": dist.Normal(0.0, 0.5), "b": sj.Diffuse()}),
        lambda _, x, step: sj.Joint({"a": dist.Normal(0.0, 0.5), "b": dist.Normal(x["b"], 0.7)}),
        lambda _, x, step: dist.LogNormal(x["a"] + x["b"], 0.2),
    )
    exact = sj.log_likelihood(sj.models.LocalLevel(0.49, 0.29, diffuse=True), y) - y.sum()
    assert_allclose(sj.log_likelihood(joint, np.exp(y)), exact)


def test_what_the_data_leave_open_is_told():
    def model(family):
        return st.Structural(level=st.Level(0.3), z=st.Regression(["z"]), family=family)

    y, gaussian = np.array([3.0, 1, 4, 2]), model(st.Gaussian(1.0))
    with pytest.warns(sj.StatusWarning, match="STILL_DIFFUSE"):
        found = sj.smooth(gaussian, y, inputs=np.zeros(4))
    alone = sj.smooth(sj.models.LocalLevel(0.09, 1.0, diffuse=True), y)
    assert_allclose([found.mean[:, 0], found.variance[:, 0]], [alone.mean, alone.variance])
    assert np.isinf(found.variance[:, 1]).all()
    with pytest.warns(sj.StatusWarning, match="STILL_DIFFUSE"):
        assert np.isinf(sj.smooth(gaussian, y, inputs=np.full(4, 0.37)).variance).all()
    for method in (sj.Laplace(), sj.Twisted(8)):
        for z in (0.0, 0.37):
            with pytest.warns(sj.StatusWarning, match="covariate that is constant"):
                value = sj.log_likelihood(
                    model(st.Poisson()), y, method, inputs=np.full(4, z), key=KEY
                )
            assert np.isnan(value)
    with pytest.raises(ValueError, match="flat prior"):
        sj.adapt(gaussian, y, inputs=y, key=KEY)
    with pytest.raises(ValueError, match="only in a linear Gaussian"):
        sj.start(model(st.Poisson()), key=KEY)
    with pytest.raises(ValueError, match="flat prior"):
        sj.log_likelihood(gaussian, y, sj.Bootstrap(), inputs=y, key=KEY)


SIZES = np.array([20.0, 8, 0, 30, 12, 25])
COUNTS = np.array([np.nan, 3, 0, 14, 2, 9])
FAMILIES = {
    "Poisson": (st.Poisson("size"), COUNTS, lambda y, x, n: stats.poisson.pmf(y, n * np.exp(x))),
    "NegativeBinomial": (
        st.NegativeBinomial(4.0, "size"),
        COUNTS,
        lambda y, x, n: stats.nbinom.pmf(y, 4, 4 / (4 + n * np.exp(x))),
    ),
    "Binomial": (
        st.Binomial("size"),
        COUNTS,
        lambda y, x, n: stats.binom.pmf(y, n, special.expit(x)),
    ),
    "Gamma": (
        st.Gamma(3.0),
        COUNTS + 0.5,
        lambda y, x, n: stats.gamma.pdf(y, 3, scale=np.exp(x) / 3),
    ),
    "Student": (st.Student(0.5, 4.0), COUNTS / 5 + 4, lambda y, x, n: stats.t.pdf(y, 4, x, 0.5)),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_has_its_density(name):
    family, y, density = FAMILIES[name]
    found = jax.jit(lambda x, y, n: family.law(x, {"size": n}).log_prob(y))(-0.7, y[3], SIZES[3])
    assert_allclose(found, np.log(density(y[3], -0.7, SIZES[3])), rtol=1e-6)


def exact_level(name):
    _, y, density = FAMILIES[name]
    rows = np.where(np.isnan(y), np.nan, np.arange(len(y)))
    return quadrature(
        np.ones_like,
        lambda new, old, t: stats.norm.pdf(new, old, 0.3),
        lambda row, x: density(y[int(row)], x, SIZES[int(row)]),
        rows,
        np.linspace(-8, 12, 801),
    )


@pytest.mark.optimised
@pytest.mark.parametrize(
    "name", tiered(FAMILIES, exhaustive=["NegativeBinomial", "Binomial", "Gamma", "Poisson"])
)
def test_families_meet_quadrature(name):
    family, y, _ = FAMILIES[name]
    model, exact = st.Structural(level=st.Level(0.3), family=family), exact_level(name)
    runs = sj.replicate(model, y, key=KEY, inputs={"size": SIZES}, n_runs=100)
    assert_unbiased(runs.log_likelihood, exact.log_likelihood)


@pytest.mark.parametrize(
    "method", [exhaustive(None), sj.StudentImportance(4096)], ids=["default", "paths"]
)
def test_counts_are_smoothed_and_filtered_in_float32(method, float32):
    model, exact = (
        st.Structural(level=st.Level(0.3), family=st.Poisson("size")),
        exact_level("Poisson"),
    )
    found = sj.smooth(model, COUNTS, method, key=KEY, inputs={"size": SIZES})
    assert_allclose(found.log_likelihood, exact.log_likelihood, atol=0.05)
    assert_allclose(
        found.mean[:, 0],
        exact.smoothed_mean,
        atol=4 * np.sqrt(exact.smoothed_variance.max() / 1024),
    )
    found = sj.filter(model, COUNTS, method, key=KEY, inputs={"size": SIZES})
    assert np.isinf(found.variance[0])
    # These are Gaussian approximations, which are expanded at the smoothed states.
    assert (
        np.abs(found.mean[1:, 0] - exact.filtered_mean[1:]) < exact.filtered_variance[1:] ** 0.5 / 2
    ).all()


@pytest.mark.quick
def test_a_twist_that_was_cut_short_cannot_vouch_for_a_diffuse_start():
    model = st.Structural(level=st.Level(0.3), family=st.Poisson())
    method = sj.Twisted(8, refine=False, max_iterations=1)
    with pytest.warns(sj.StatusWarning, match="NO_MODE"):
        assert np.isnan(sj.log_likelihood(model, [3, 9, 4], method, key=KEY))
