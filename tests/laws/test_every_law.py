"""Every NumPyro distribution in each role and form, against its own density and draws."""

import inspect
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from numpyro.distributions import constraints
from scipy import stats

import smcjax as sj
from smcjax.laws.classes import LAW_CLASSES
from tests.cases import KEY
from tests.laws.table import ARGUMENTS, NAMES, NO_OBSERVATIONS, V, W
from tests.tiers import exhaustive, quick, tiered
from tests.trust.models import Custom


@pytest.fixture(autouse=True)
def _broadcasting():
    with jax.numpy_rank_promotion("allow"):
        yield


def test_the_table_has_every_distribution():
    classes = inspect.getmembers(dist, inspect.isclass)
    names = {name for name, cls in classes if issubclass(cls, dist.Distribution)}
    assert names - NO_OBSERVATIONS <= ARGUMENTS.keys()


def plain(name, p):
    return getattr(dist, name)(*ARGUMENTS[name](p))


def affine(law, loc, scale):
    return dist.TransformedDistribution(law, dist.transforms.AffineTransform(loc, scale))


def cases(forms, in_ci, in_quick=()):
    def tier(case):
        return quick if case in in_quick else pytest.param if case in in_ci else exhaustive

    return [tier((name, form))(name, form) for name in NAMES for form in forms]


# CI runs the classes whose density the library computes, the wrappers, and each kind of support.
OWN = {kind for kind, row in LAW_CLASSES.items() if row.log_prob or row.composite or row.elliptical}
ALONE = {kind.__name__ for kind in OWN if not kind.__name__.startswith("Hurdle")} | {
    *("ExpandedDistribution", "Independent", "MaskedDistribution", "IntervalCensoredDistribution"),
    *("RightCensoredDistribution", "TwoSidedTruncatedDistribution", "HurdlePoisson", "Uniform"),
    *("OrderedLogistic", "LKJCholesky", "Dirichlet", "VonMises", "Delta", "BernoulliLogits"),
}
OBSERVED = {(name, "alone") for name in ALONE} | {
    (name, "affine") for name in ("LogNormal", "HurdleLogNormal", "GeometricProbs")
}


@pytest.mark.parametrize(
    ("name", "form"),
    cases(["alone", "affine", "mask"], OBSERVED, [("ZeroInflatedPoisson", "alone")]),
)
def test_value_gaps_and_gradient(name, form):
    def base(theta, x):
        return plain(name, jnp.exp(theta + x / 2))

    support = jax.eval_shape(lambda: base(0.2, 0.0)).support if form == "affine" else None
    scalable = any(support is s for s in (constraints.real, constraints.positive))
    scalable = (scalable or name in ("HurdleGamma", "HurdleLogNormal")) and name != "Delta"

    def move(theta, x):
        """A scale that moves would take the data out of any other support."""
        return (0.0, jnp.exp(theta - x)) if scalable else (1.0, -2.0)

    def law(theta, x, step):
        if form == "mask":
            return base(theta, x).mask(step.index != 2)
        return affine(base(theta, x), *move(theta, x)) if form == "affine" else base(theta, x)

    # The state is a known path, so one particle gives the likelihood exactly.
    model = Custom(
        0.2,
        start=lambda theta: dist.Delta(theta),
        move=lambda theta, x, step: dist.Delta(-0.8 * x),
        emit=law,
    )

    def term(theta, x, row):
        own = base(theta, x)
        if form != "affine":
            return own.log_prob(row).sum()
        loc, scale = move(theta, x)
        origin, counts = (row - loc) / scale, own.support.is_discrete
        # Only a density has a Jacobian.
        masses = counts or name == "Delta" or getattr(own, "censored", False)
        masses |= (origin == 0) & name.startswith("Hurdle")
        log_prob = own.log_prob(origin.astype(int) if counts else origin).sum()
        return log_prob - (~masses).sum() * jnp.log(jnp.abs(scale))

    def theirs(theta):
        states = theta * (-0.8) ** jnp.arange(8)
        return jax.vmap(term, (None, 0, 0))(theta, states[kept], jnp.asarray(y)[kept]).sum()

    def ours(theta):
        result = sj.filter(model.at(theta), gappy, sj.Bootstrap(1), key=KEY)
        return result.log_likelihood, result.status

    if name == "IntervalCensoredDistribution":
        with pytest.raises(TypeError, match="cannot be an observation"):
            sj.filter(model, np.ones((5, 2)), key=KEY)
        return
    if (name, form) == ("FoldedDistribution", "affine"):
        with pytest.raises(ValueError, match="AbsTransform lacks"):
            sj.filter(model, np.ones(5), sj.Bootstrap(1), key=KEY)
        return
    # NumPyro can draw from this copula only with TensorFlow Probability.
    source = dist.Beta(V, W) if name == "GaussianCopulaBeta" else None
    y = np.asarray(jax.jit(lambda: (source or base(0.2, 0.0)).sample(KEY, (8,)))())
    y = 1.0 - 2.0 * y if form == "affine" and not scalable else y
    gappy, kept = np.array(y, float), np.array([1, 4, 5, 6, 7] + [2] * (form != "mask"))
    gappy[[0, 3]] = np.nan
    (value, status), gradient = jax.jit(jax.value_and_grad(ours, has_aux=True))(0.2)
    expected = jax.jit(jax.value_and_grad(theirs))(0.2)
    assert status.ok, status.message
    assert np.isfinite(expected).all()
    # JAX's log beta function, which NumPyro uses, is good to about 1e-6.
    assert_allclose([value, gradient], expected, rtol=1e-5, atol=1e-9)


Y, STEP, N = np.array([0.9, np.nan, -0.4]), 0.1, 40_000


def signal(x, xp=jnp):
    """Bounded, so that heavy tails need no care, and different for each entry."""
    flat = x.reshape(len(x), -1) if xp is np else x.ravel()
    return (xp.tanh(flat / 2) * (1 + xp.arange(flat.shape[-1])) / flat.shape[-1]).sum(axis=-1)


def state_model(name, form):
    def law(theta, *_):
        own = plain(name, jnp.exp(theta))
        return affine(own, 1.0, -2.0) if form == "affine" else own.mask(form != "mask")

    return Custom(0.2, law, law, lambda theta, x, step: dist.Normal(signal(x * 1.0), 1.0))


def by_their_draws(draws):
    """The log-likelihood and its slope from draws at three values, and the errors of both."""
    signals = np.stack([signal(each, np) for each in draws])
    fits = stats.norm.pdf(Y[[0, 2]], signals[..., None])
    means = fits.mean(axis=1)
    values, shares = np.log(means).sum(axis=1), (fits / means[:, None]).sum(axis=2)
    spread = np.array([shares[1].std(), (shares[2] - shares[0]).std() / (2 * STEP)])
    return np.array([values[1], (values[2] - values[0]) / (2 * STEP)]), spread / np.sqrt(N)


def value_or_nothing(model, method):
    """None if the method refuses the model in words, or warns of its own result."""
    with warnings.catch_warnings(action="error", category=sj.StatusWarning):
        try:
            return sj.log_likelihood(model, Y, method, key=KEY)
        except sj.StatusWarning:
            return None
        except ValueError as error:
            if "needs" not in str(error):
                raise
            return None


@pytest.mark.parametrize("name", tiered(NAMES, exhaustive=set(NAMES) - {"HurdleLogNormal"}))
def test_as_the_law_of_the_states(name, request):
    """Each state is drawn afresh, so the likelihood is a product of means over NumPyro's draws."""
    if name == "LogUniform":
        reason = "Grid(512) is 0.02 nats off beside the steep bound, and its status is OK."
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))
    if name == "GaussianCopulaBeta":
        with pytest.raises(ImportError, match=r"(?i)tensorflow"):
            sj.log_likelihood(state_model(name, "alone"), Y, sj.Bootstrap(8), key=KEY)
        return
    draw = jax.jit(lambda theta: plain(name, jnp.exp(theta)).sample(jax.random.key(1), (N,)))
    draws = np.stack([draw(0.2 + k * STEP) for k in (-1, 0, 1)]).astype(float)
    for own in ("alone", "affine", "mask"):
        model, moved = state_model(name, own), 1 - 2 * draws if own == "affine" else draws
        expected, errors = by_their_draws(moved)
        if own != "mask":

            def run(key, model=model):
                def at(theta):
                    return sj.log_likelihood(model.at(theta), Y, sj.Bootstrap(1024), key=key)

                return jnp.stack(jax.jvp(at, (0.2,), (1.0,)))

            run = jax.jit(run)
            runs = np.array([run(key) for key in jax.random.split(KEY, 32)])
            # A central difference is off by a sixth of STEP² times the third derivative.
            allowed = 5 * np.hypot(errors, runs.std(axis=0) / np.sqrt(32)) + [1e-9, STEP**2 / 4]
            assert (np.abs(runs.mean(axis=0) - expected) < allowed).all(), (own, runs.mean(axis=0))
        if draws[0, 0].size == 1 and (found := value_or_nothing(model, sj.Grid(512))) is not None:
            assert abs(found - expected[0]) < 5 * errors[0] + 0.005, own


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", [name for name in NAMES if name != "GaussianCopulaBeta"])
def test_the_default_method_on_each_law_of_the_states(name):
    draws = np.asarray(jax.jit(lambda: plain(name, np.exp(0.2)).sample(KEY, (N,)))(), float)
    expected, errors = by_their_draws([draws] * 3)
    if (found := value_or_nothing(state_model(name, "alone"), None)) is not None:
        # No default is much worse than 1,024 particles from the law itself.
        assert abs(found - expected[0]) < 6 * errors[0] * np.sqrt(1 + N / 1024) + 1e-9


OWN_DRAWS = {kind.__name__ for kind, row in LAW_CLASSES.items() if row.draw or row.composite}


@pytest.mark.parametrize(
    ("name", "form"),
    [
        case
        for case in cases(["affine", "mask"], {("HurdleLogits", "affine")})
        if case.values[0] in OWN_DRAWS
    ],
)
def test_predictive_draws_follow_the_law(name, form):
    """Any other class is drawn by its own `sample`."""
    own = plain(name, 1.3)
    law = affine(own, 1.0, -2.0) if form == "affine" else own.mask(False)
    ours = sj.simulate(Custom(emit=lambda *_: law), 4000, key=KEY).observations
    theirs = np.asarray(jax.jit(lambda: own.sample(jax.random.key(1), (4000,)))())
    theirs = 1 - 2.0 * theirs if form == "affine" else theirs
    for pair in zip(*(np.reshape(own, (4000, -1)).T for own in (ours, theirs)), strict=True):
        assert stats.ks_2samp(*pair, method="asymp").pvalue > 1e-5


@pytest.fixture(autouse=True)
def _free_programs():
    yield
    maps = Path("/proc/self/maps")
    # A process may have only 65,530, and this file alone compiles thousands of programs.
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
