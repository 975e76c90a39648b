"""Degenerate data give the right number, or a message that names the cause."""

import itertools
import re
import warnings

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats

import smcjax as sj
from smcjax import models, structural
from tests.cases import KEY
from tests.tiers import tiered

N_ROWS, TRIALS, STEP_SD, START_SD = 12, 5, 0.1, 1.5
# The family, its log density given the signal, and the data's least and greatest value.
FAMILIES = {
    "Gaussian": (structural.Gaussian(0.7), lambda y, s: stats.norm.logpdf(y, s, 0.7), None),
    "Student": (structural.Student(0.7, 6.0), lambda y, s: stats.t.logpdf(y, 6, s, 0.7), None),
    "Gamma": (
        structural.Gamma(3.0),
        lambda y, s: stats.gamma.logpdf(y, 3, scale=np.exp(s) / 3),
        None,
    ),
    "Poisson": (structural.Poisson(), lambda y, s: stats.poisson.logpmf(y, np.exp(s)), (0, np.inf)),
    "NegativeBinomial": (
        structural.NegativeBinomial(4.0),
        lambda y, s: stats.nbinom.logpmf(y, 4, 4 / (4 + np.exp(s))),
        (0, np.inf),
    ),
    "Binomial": (
        structural.Binomial(TRIALS),
        lambda y, s: stats.binom.logpmf(y, TRIALS, special.expit(s)),
        (0, TRIALS),
    ),
}
CAUSES = "do not bound it|too few rows|IMPOSSIBLE|is negative"


def data_sets():
    rng, rows = np.random.default_rng(0), np.arange(N_ROWS)
    y, z, season = rng.integers(1, 4, N_ROWS) * 1.0, rng.normal(size=N_ROWS), rows % 3 == 1
    return {
        "ordinary": (y, z),
        "all zero": (0 * y, z),
        "constant": (2 + 0 * y, z),
        "all successes": (TRIALS + 0 * y, z),
        "one row": (np.where(rows == 0, y, np.nan), z),
        "no row": (np.nan * y, z),
        "a season of zeros": (y * ~season, z),
        "a season without rows": (np.where(season, np.nan, y), z),
        "a constant covariate": (y, 1 + 0 * z),
        "a covariate of zeros": (y, 0 * z),
        "a covariate that separates": (np.where(z > 0, TRIALS, 0.0), z),
    }


def outcome(call):
    """The value, and all that the call said."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            value = float(call())
        except ValueError as error:
            return np.nan, str(error)
    return value, " ".join(
        str(w.message) for w in caught if issubclass(w.category, sj.StatusWarning)
    )


def is_bounded(design, y, ends):
    """Whether the likelihood falls in every direction of the start, by linear programming."""
    if len(y) == 0 or np.linalg.matrix_rank(design) < design.shape[1]:
        return False
    signs = np.zeros(len(y)) if ends is None else 1.0 * (y == ends[1]) - (y == ends[0])
    pulls = signs[:, None] * design
    inner = design[signs == 0]
    best = optimize.linprog(-pulls.sum(0), -pulls, 0 * y, inner, 0 * inner[:, 0], bounds=(-1, 1))
    return best.fun > -1e-9


def by_importance_sampling(log_density, y, loadings, precisions, n=40_000):
    """log ∫ p(y | loadings @ u) exp(-u² precisions / 2) du, and its standard error."""

    def log_joint(u):
        return log_density(y[None], u @ loadings.T).sum(axis=1) - (u**2 @ precisions) / 2

    mode = optimize.minimize(lambda u: -log_joint(u[None])[0], 0 * precisions).x
    bends = np.diff([log_density(y, loadings @ mode + h) for h in (-1e-3, 0, 1e-3)], 2, axis=0)[0]
    hessian = loadings.T * np.maximum(-bends / 1e-6, 0.05) @ loadings + np.diag(precisions)
    proposal = stats.multivariate_t(mode, np.linalg.inv(hessian), df=8, seed=0)
    weights = log_joint(draws := proposal.rvs(n)) - proposal.logpdf(draws)
    total = special.logsumexp(weights) - np.log(n)
    return total, stats.sem(np.exp(weights - total))


CASES = [f"{name}-{start}" for name, start in itertools.product(FAMILIES, ("diffuse", "proper"))]


@pytest.mark.parametrize("case", tiered(CASES, exhaustive=set(CASES) - {"Gaussian-diffuse"}))
def test_every_structural_family(case):
    (family, log_density, ends), diffuse = FAMILIES[case.split("-")[0]], "diffuse" in case
    model = structural.Structural(
        level=structural.Level(STEP_SD),
        season=structural.Seasonal(3, 0.0),
        b=structural.Regression("z"),
        family=family,
        initial_sd=None if diffuse else START_SD,
    )
    seasons = np.tile([[1, 0], [-1, -1], [0, 1]], (N_ROWS // 3, 1))
    steps = STEP_SD * np.tri(N_ROWS, N_ROWS - 1, -1)
    precisions = np.append(np.full(4, 0 if diffuse else START_SD**-2), np.ones(N_ROWS - 1))
    constant = np.log(precisions[precisions > 0] / (2 * np.pi)).sum() / 2
    for name, (y, z) in data_sets().items():
        found, said = outcome(
            lambda y=y, z=z: sj.log_likelihood(model, y, key=KEY, inputs={"z": z})
        )
        seen, design = ~np.isnan(y), np.column_stack([np.ones(N_ROWS), seasons, z])
        possible = np.isfinite(log_density(y[seen], 0.0)).all()
        if not possible or (diffuse and not is_bounded(design[seen], y[seen], ends)):
            assert re.search(CAUSES, said), (name, found, said)
            continue
        loadings = np.hstack([design, steps])[seen]
        expected, error = by_importance_sampling(log_density, y[seen], loadings, precisions)
        assert not said, (name, said)
        # The default's 1,024 particles are taken to be no worse than as many of those draws.
        assert abs(found - expected - constant) < 5 * error * np.sqrt(40) + 1e-6, name


CHAIN, ONE = [[0.9, 0.1], [0.2, 0.8]], np.eye(1)
EPIDEMIC = {"population": 200, "infected": 5, "substep": 0.5}
# A model, the width of its rows and that of its covariates.
CATALOGUE = {
    "ARIMA": ((), {"constant": False, "ar": [0.5], "sd": 1.0}),
    "DynamicFactor": ((), {"n_factors": 1, "order": 1}),
    "VAR": ((), {"constant": False, "ar": np.eye(2)[None] / 2, "cov": np.eye(2)}),
    "SEIR": ((0.8, 0.3, 0.6, 5.0), EPIDEMIC | {"incubation": 0.5}),
    "SIR": ((0.8, 0.3, 0.6, 5.0), EPIDEMIC),
    "BearingsOnly": ((), {}),
    "BinomialAR": ((0.8, 0.5, [0.3]), {"trials": TRIALS}),
    "BinomialMixed": (([0.3], ONE), {}),
    "Growth": ((), {}),
    "LeverageVolatility": ((0.8, 0.5, 0.7, -0.5), {}),
    "LinearGaussian": (([0.0], ONE, ONE / 2, ONE, ONE, ONE), {}),
    "LocalLevel": ((1.0, 1.0), {"initial_variance": 4.0}),
    "Lorenz96": ((4,), {"observation_sd": 2.0}),
    "MarkovAutoregression": ((CHAIN, [0.0, 2.0], 1.0, [0.5]), {}),
    "MarkovRegression": ((CHAIN, [0.0, 2.0], [0.5, 2.0], [0.3]), {}),
    "MultivariateVolatility": (([0.8, 0.5], [0.5, 0.3], [0.0, 0.0], [[1, 0.4], [0.4, 1]]), {}),
    "NegativeBinomialAR": ((0.8, 0.5, [0.3]), {"concentration": 3.0}),
    "NegativeBinomialMixed": (([0.3], ONE, 3.0), {}),
    "OlsenCounts": ((), {}),
    "OlsenLinear": ((), {}),
    "OlsenMultivariate": ((2,), {}),
    "OlsenVolatility": ((), {}),
    "OrnsteinUhlenbeck": ((0.5, 1.0), {}),
    "OrnsteinUhlenbeckCox": ((0.5, 2.0), {}),
    "PoissonAR": ((0.8, 0.5, [0.3]), {}),
    "PoissonMixed": (([0.3], ONE), {}),
    "SineDiffusion": ((1.0,), {}),
    "StochasticVolatility": ((0.8, 0.5, 0.7), {}),
    "StudentVolatility": ((0.8, 0.5, 0.7, 5.0), {}),
    "TanizakiARCH": ((0.5,), {}),
    "TanizakiGrowth": ((), {}),
    "TanizakiLinear": ((0.5,), {}),
    "TanizakiLogVolatility": ((0.5,), {}),
    "TanizakiLogistic": ((), {}),
    "TanizakiVolatility": ((0.5,), {}),
}
WIDTHS = dict.fromkeys(
    ["DynamicFactor", "Lorenz96", "MultivariateVolatility", "OlsenMultivariate", "VAR"], (2,)
)


def test_the_table_has_the_whole_catalogue():
    assert CATALOGUE.keys() >= set(models.__all__) - {"MixedModel"}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", CATALOGUE)
def test_every_model_of_the_catalogue(name):
    """The default method against many particles drawn blindly, which use no analysis of it."""
    model = getattr(models, name)(*CATALOGUE[name][0], **CATALOGUE[name][1])
    shape, first = (4, *WIDTHS.get(name, ())), np.array([1, np.nan, np.nan, np.nan])
    sets = [np.full(shape, value) for value in (0.0, 1.0, TRIALS, np.nan)]
    sets.append((np.ones(shape).T * first).T)
    covariates = {"inputs": np.ones((4, 1))} if re.search("[a-z]AR$|Mixed|Markov", name) else {}

    def call(y):
        if "Mixed" in name:
            return {"y": sj.Panel(y, [0, 0, 1, 1], **covariates)}
        return {"y": y, **covariates}

    blind = model.default_method("filter") if isinstance(model, sj.Diffusion) else None
    blind = (blind or sj.Bootstrap())._with_particles(16_384)
    reference = jax.jit(lambda data, key: sj.filter(model, method=blind, key=key, **data))
    for y in sets:
        found, said = outcome(lambda y=y: sj.log_likelihood(model, key=KEY, **call(y)))
        if said:
            # The codes that blame the data, or the filter's luck with them.
            assert re.search("IMPOSSIBLE|COLLAPSED|SEVERAL_MODES|`y`", said), (y, said)
            continue
        assert np.isfinite(found), y
        if name in ("ARIMA", "VAR"):
            # No particle hits an observation that has no noise. Each column is an AR(1).
            terms = stats.norm.logpdf(y[0], 0, 0.75**-0.5), stats.norm.logpdf(y[1:], y[:-1] / 2)
            assert abs(found - sum(map(np.nansum, terms))) < 1e-9, (y, found)
            continue
        runs = [reference(call(y), key) for key in jax.random.split(jax.random.key(1), 12)]
        values = np.array([run.log_likelihood for run in runs])
        if values.std() < 0.25:
            # Sixteen times fewer particles have four times the spread.
            assert abs(found - values.mean()) < 5 * 4.1 * values.std() + 1e-6, (y, found)
        else:
            # Blind particles miss these data, and so come out too low.
            assert found > values.min(), (y, found)
