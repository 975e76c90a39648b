"""Arguments for every NumPyro distribution."""

import numpy as np
import numpyro.distributions as dist

RANDOM = np.random.default_rng(0)
V, W = RANDOM.uniform(0.5, 1.5, size=(2, 3))
LOWER = np.tril(RANDOM.uniform(0.2, 0.6, size=(3, 3))) + np.eye(3)
COV = LOWER @ LOWER.T
CORRELATION = COV / np.sqrt(np.outer(COV.diagonal(), COV.diagonal()))
MIXING = dist.Categorical(np.array([0.3, 0.7]))


def chance(p):
    return p / (1 + p)


def simplex(p):
    return V**p / (V**p).sum()


# Each is a function of one positive number, which the state and the parameter set.
ARGUMENTS = {
    **dict.fromkeys(
        [
            "Chi2",
            "Exponential",
            "HalfCauchy",
            "HalfNormal",
            "Poisson",
            "BernoulliLogits",
            "GeometricLogits",
        ],
        lambda p: (p,),
    ),
    **dict.fromkeys(
        [
            "Beta",
            "Cauchy",
            "Gamma",
            "GammaPoisson",
            "Gompertz",
            "Gumbel",
            "InverseGamma",
            "Kumaraswamy",
            "Laplace",
            "LogNormal",
            "Logistic",
            "NegativeBinomial2",
            "NegativeBinomialLogits",
            "Normal",
            "RelaxedBernoulliLogits",
            "SoftLaplace",
            "VonMises",
            "Weibull",
        ],
        lambda p: (p, 0.5 + p / 2),
    ),
    **dict.fromkeys(["AsymmetricLaplace", "Dagum"], lambda p: (p, 1.3, 0.5 + p)),
    **dict.fromkeys(["BetaBinomial", "BetaNegativeBinomial"], lambda p: (3 + p, 2 * p, 7)),
    **dict.fromkeys(["BernoulliProbs", "GeometricProbs"], lambda p: (chance(p),)),
    **dict.fromkeys(["HurdleGamma", "HurdleLogNormal"], lambda p: (chance(p) / 2, p, 1.2)),
    **dict.fromkeys(["HurdlePoisson", "ZeroInflatedPoisson"], lambda p: (chance(p) / 2, 2 * p)),
    **dict.fromkeys(["HurdleProbs", "ZeroInflatedProbs"], lambda p: (dist.Poisson(p), chance(p))),
    **dict.fromkeys(
        ["HurdleLogits", "ZeroInflatedLogits"], lambda p: (dist.NegativeBinomial2(p, 3.0), -p)
    ),
    **dict.fromkeys(["CategoricalLogits", "Dirichlet", "ProjectedNormal"], lambda p: (p * V,)),
    **dict.fromkeys(["DirichletMultinomial", "MultinomialLogits"], lambda p: (p * V, 6)),
    **dict.fromkeys(["LKJ", "LKJCholesky"], lambda p: (3, p)),
    **dict.fromkeys(
        ["Wishart", "WishartCholesky", "InverseWishart", "InverseWishartCholesky"],
        lambda p: (5 + p, p * COV),
    ),
    **dict.fromkeys(
        ["LeftCensoredDistribution", "RightCensoredDistribution"],
        lambda p: (dist.Normal(p * V, 1.0), np.array([True, False, True])),
    ),
    "AsymmetricLaplaceQuantile": lambda p: (p, 1.2, chance(p)),
    "BetaProportion": lambda p: (chance(p), 4.0),
    "BinomialLogits": lambda p: (p, 9),
    "BinomialProbs": lambda p: (chance(p), 9),
    "CAR": lambda p: (p * V, 0.5, p, 1 - np.eye(3)),
    "CategoricalProbs": lambda p: (simplex(p),),
    "CirculantNormal": lambda p: (p * V, p * np.array([1.0, 0.3, 0.3])),
    "Delta": lambda p: (1.5, -p),
    "DiscreteUniform": lambda p: (1, 6),
    "DoublyTruncatedPowerLaw": lambda p: (-1 - p, 0.5, 4.0),
    "EulerMaruyama": lambda p: (np.cumsum(V), lambda x, t: (-p * x, 0.8), dist.Normal(p, 1.0)),
    "ExpandedDistribution": lambda p: (dist.MultivariateNormal(p * V, COV), (2,)),
    "FoldedDistribution": lambda p: (dist.Normal(p, 1.0),),
    "GaussianCopula": lambda p: (dist.Normal(p * V, 1.0), CORRELATION),
    "GaussianCopulaBeta": lambda p: (V, W, (CORRELATION + p * np.eye(3)) / (1 + p)),
    "GaussianRandomWalk": lambda p: (p, 3),
    "GaussianStateSpace": lambda p: (2, LOWER / 3, p * COV),
    "Independent": lambda p: (dist.Gamma(p * V, 1.0), 1),
    "IntervalCensoredDistribution": lambda p: (dist.Normal(p, 1.0), False, False),
    "LeftTruncatedDistribution": lambda p: (dist.Normal(p, 1.0), 0.5),
    "LeftTruncatedGamma": lambda p: (dist.Gamma(2.0, p), 0.5),
    "Levy": lambda p: (0.0, p),
    "LogUniform": lambda p: (0.1, 10 + p / 100),
    "LowRankMultivariateNormal": lambda p: (p * V, LOWER[:, :1], p * W),
    "LowerTruncatedPowerLaw": lambda p: (-2 - p, 0.5),
    "MaskedDistribution": lambda p: (dist.Gamma(p * V, 1.0), np.array([True, False, True])),
    "MatrixNormal": lambda p: (p * COV, LOWER, p * LOWER),
    "MixtureGeneral": lambda p: (MIXING, [dist.Normal(p, 1.0), dist.StudentT(3.0, -p, 2.0)]),
    "MixtureSameFamily": lambda p: (MIXING, dist.Poisson(p * V[:2])),
    "MultinomialProbs": lambda p: (simplex(p), 6),
    "MultivariateNormal": lambda p: (p * V, p * COV),
    "MultivariateStudentT": lambda p: (3 + p, p * V, LOWER),
    "NegativeBinomialProbs": lambda p: (3 * p, chance(p)),
    "OrderedLogistic": lambda p: (p, np.cumsum(V)),
    "Pareto": lambda p: (0.5, 1 + p),
    "RightTruncatedDistribution": lambda p: (dist.Normal(p, 1.0), 1.5),
    "RightTruncatedGamma": lambda p: (dist.Gamma(2.0, p), 2.5),
    "SineBivariateVonMises": lambda p: (p / 4, -p / 4, 2.0, p, 0.3),
    "SineSkewed": lambda p: (dist.VonMises(p * V / 4, 2.0).to_event(1), W / 5),
    "StudentT": lambda p: (3 + p, p, p),
    "TransformedDistribution": lambda p: (
        dist.Gamma(2 + p, 1.0),
        dist.transforms.AffineTransform(3.0, -p),
    ),
    "TruncatedPolyaGamma": lambda p: (),
    "TwoSidedTruncatedDistribution": lambda p: (dist.Normal(p, 1.0), 0.0, 2.0),
    "TwoSidedTruncatedGamma": lambda p: (dist.Gamma(2.0, p), 0.5, 2.5),
    "Uniform": lambda p: (-p / 100, 10 + p / 100),
    "ZeroSumNormal": lambda p: (p, (3,)),
}
# The first is abstract, and the others have no draws or no values.
NO_OBSERVATIONS = {"Distribution", "ImproperUniform", "Unit"}
NAMES = sorted(name for name in ARGUMENTS if hasattr(dist, name))
