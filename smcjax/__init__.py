"""Differentiable filtering for nonlinear, non-Gaussian state-space models.

Write a model by subclassing `Model`, or take one from `smcjax.models` or `smcjax.structural`. Then
call a verb on it:

- `simulate` draws data, and `log_likelihood` scores data.
- `filter` and `smooth` estimate the hidden states.
- `fit` and `sample_posterior` estimate the parameters.
- `forecast` looks ahead, and `predictions` checks the model.
- `start` and `update` take a stream of rows, and `replicate` makes many runs.

No verb needs a method. `explain` says which one it would choose, and why.
"""

from smcjax import constraints, diffusion, eis, models, moments, plot, random, structural
from smcjax.core.method import Method
from smcjax.core.model import Model, Step
from smcjax.core.parameters import parameter
from smcjax.core.results import FilterResult, Simulation, SmoothResult
from smcjax.core.status import DataWarning, Status, StatusWarning
from smcjax.diffusion import (
    CoxProcess,
    Diffusion,
    EulerMaruyama,
    ExactPropagation,
    ExactSimulation,
    RandomWeight,
    ScalarDiffusion,
    durham_gallant_density,
    event_rows,
    fill_paths,
    generalised_poisson_estimator,
    layered_bridge,
    poisson_estimator,
    simulate_events,
    transition_density,
)
from smcjax.distributions.compartments import Compartments
from smcjax.distributions.flows import Flow
from smcjax.distributions.joint import Joint
from smcjax.distributions.normal import Diffuse, SingularNormal
from smcjax.distributions.simulator import Simulator
from smcjax.distributions.stationary import Stationary
from smcjax.eis import (
    GaussianKernel,
    GaussianMixtureKernel,
    ParametricKernel,
    PiecewiseKernel,
    efficient_importance_sampling,
)
from smcjax.ensemble.method import EnsembleKalman
from smcjax.experiments.comparison import Comparison, compare
from smcjax.experiments.genealogy import VarianceEstimate, likelihood_variance
from smcjax.experiments.profiles import Profile, profile
from smcjax.experiments.replicates import Replicates, replicate
from smcjax.experiments.study import Stack
from smcjax.gaussian.kalman import ExtendedKalman, UnscentedKalman
from smcjax.gaussian.laplace import Laplace
from smcjax.gaussian.linear.method import Kalman
from smcjax.grid.finite import FiniteState
from smcjax.grid.method import Grid
from smcjax.importance.antithetic.method import ImportanceFilter
from smcjax.importance.eis.method import EIS
from smcjax.importance.eis.polar import PolarEIS
from smcjax.importance.moments.method import GaussianImportance, StudentImportance
from smcjax.inference.if2.iterated import IteratedResult, iterated_filter
from smcjax.inference.mcmc.posterior import PosteriorResult
from smcjax.inference.mcmc.sampling import sample_posterior
from smcjax.inference.mle.fitting import fit
from smcjax.inference.mle.result import FitResult
from smcjax.marginal.method import Marginalised
from smcjax.moments import (
    check_chain_moments,
    check_moments,
    diagnose_weights,
    repair_chain,
    repair_precision,
)
from smcjax.online.files import load_state, save_state
from smcjax.online.forecasting import Forecast, forecast
from smcjax.online.predictions import Predictions, pit, predictions
from smcjax.online.state import OnlineState, start
from smcjax.online.updating import update
from smcjax.panels.table import Panel
from smcjax.particle.auxiliary import Auxiliary
from smcjax.particle.bootstrap import Bootstrap
from smcjax.particle.guided import Guided
from smcjax.particle.rao_blackwell import RaoBlackwellised
from smcjax.runtime.compile.cache import enable_cache
from smcjax.runtime.compile.planner import use_plan
from smcjax.twisting.guided import LaplaceGuided
from smcjax.twisting.laplace import LaplaceTwisted
from smcjax.twisting.learned.batch import BatchTwisted
from smcjax.twisting.learned.iapf import IAPF
from smcjax.twisting.learned.kernel import KernelTwisted
from smcjax.twisting.twist import Twist
from smcjax.twisting.twisted import Twisted
from smcjax.verbs.explaining import explain
from smcjax.verbs.filtering import filter, log_likelihood, smooth
from smcjax.verbs.simulation import simulate
from smcjax.verbs.twists import Adaptation, adapt, fit_twist

__version__ = "0.1.0"

__all__ = [
    "EIS",
    "IAPF",
    "Adaptation",
    "Auxiliary",
    "BatchTwisted",
    "Bootstrap",
    "Comparison",
    "Compartments",
    "CoxProcess",
    "DataWarning",
    "Diffuse",
    "Diffusion",
    "EnsembleKalman",
    "EulerMaruyama",
    "ExactPropagation",
    "ExactSimulation",
    "ExtendedKalman",
    "FilterResult",
    "FiniteState",
    "FitResult",
    "Flow",
    "Forecast",
    "GaussianImportance",
    "GaussianKernel",
    "GaussianMixtureKernel",
    "Grid",
    "Guided",
    "ImportanceFilter",
    "IteratedResult",
    "Joint",
    "Kalman",
    "KernelTwisted",
    "Laplace",
    "LaplaceGuided",
    "LaplaceTwisted",
    "Marginalised",
    "Method",
    "Model",
    "OnlineState",
    "Panel",
    "ParametricKernel",
    "PiecewiseKernel",
    "PolarEIS",
    "PosteriorResult",
    "Predictions",
    "Profile",
    "RandomWeight",
    "RaoBlackwellised",
    "Replicates",
    "ScalarDiffusion",
    "Simulation",
    "Simulator",
    "SingularNormal",
    "SmoothResult",
    "Stack",
    "Stationary",
    "Status",
    "StatusWarning",
    "Step",
    "StudentImportance",
    "Twist",
    "Twisted",
    "UnscentedKalman",
    "VarianceEstimate",
    "adapt",
    "check_chain_moments",
    "check_moments",
    "compare",
    "constraints",
    "diagnose_weights",
    "diffusion",
    "durham_gallant_density",
    "efficient_importance_sampling",
    "eis",
    "enable_cache",
    "event_rows",
    "explain",
    "fill_paths",
    "filter",
    "fit",
    "fit_twist",
    "forecast",
    "generalised_poisson_estimator",
    "iterated_filter",
    "layered_bridge",
    "likelihood_variance",
    "load_state",
    "log_likelihood",
    "models",
    "moments",
    "parameter",
    "pit",
    "plot",
    "poisson_estimator",
    "predictions",
    "profile",
    "random",
    "repair_chain",
    "repair_precision",
    "replicate",
    "sample_posterior",
    "save_state",
    "simulate",
    "simulate_events",
    "smooth",
    "start",
    "structural",
    "transition_density",
    "update",
    "use_plan",
]
