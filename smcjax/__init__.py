"""Differentiable filtering for nonlinear, non-Gaussian state-space models."""

from smcjax import models
from smcjax.core.method import Method
from smcjax.core.model import Model, Step
from smcjax.core.normal import SingularNormal
from smcjax.core.parameters import parameter
from smcjax.core.results import FilterResult, Simulation, SmoothResult
from smcjax.core.status import Status, StatusWarning
from smcjax.diffusion import *  # noqa: F403
from smcjax.experiments import *  # noqa: F403
from smcjax.gaussian.kalman import ExtendedKalman, Kalman, UnscentedKalman
from smcjax.gaussian.laplace import Laplace
from smcjax.grid.method import Grid
from smcjax.importance.antithetic import *  # noqa: F403
from smcjax.importance.eis import *  # noqa: F403
from smcjax.importance.moments import *  # noqa: F403
from smcjax.inference import *  # noqa: F403
from smcjax.inference import FitResult, fit
from smcjax.online import *  # noqa: F403
from smcjax.panels import *  # noqa: F403
from smcjax.particle.auxiliary import Auxiliary
from smcjax.particle.bootstrap import Bootstrap
from smcjax.particle.guided import Guided
from smcjax.twisting import *  # noqa: F403
from smcjax.twisting import Twist, Twisted
from smcjax.verbs.adaptation import Adaptation, adapt
from smcjax.verbs.filtering import filter, fit_twist, log_likelihood, smooth
from smcjax.verbs.simulation import simulate

__all__ = [
    "Adaptation",
    "Auxiliary",
    "Bootstrap",
    "ExtendedKalman",
    "FilterResult",
    "FitResult",
    "Grid",
    "Guided",
    "Kalman",
    "Laplace",
    "Method",
    "Model",
    "Simulation",
    "SingularNormal",
    "SmoothResult",
    "Status",
    "StatusWarning",
    "Step",
    "Twist",
    "Twisted",
    "UnscentedKalman",
    "adapt",
    "filter",
    "fit",
    "fit_twist",
    "log_likelihood",
    "models",
    "parameter",
    "simulate",
    "smooth",
]
