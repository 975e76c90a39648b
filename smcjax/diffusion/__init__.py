"""Diffusions, filtered with no time discretisation."""

from smcjax.diffusion.cox import CoxProcess, event_rows, simulate_events
from smcjax.diffusion.estimators import (
    durham_gallant_density,
    generalised_poisson_estimator,
    poisson_estimator,
    transition_density,
)
from smcjax.diffusion.euler import EulerMaruyama
from smcjax.diffusion.filling import fill_paths, layered_bridge
from smcjax.diffusion.filters.exact import ExactPropagation, ExactSimulation
from smcjax.diffusion.filters.random_weight import RandomWeight
from smcjax.diffusion.lamperti import ScalarDiffusion
from smcjax.diffusion.model import Diffusion

__all__ = [
    "CoxProcess",
    "Diffusion",
    "EulerMaruyama",
    "ExactPropagation",
    "ExactSimulation",
    "RandomWeight",
    "ScalarDiffusion",
    "durham_gallant_density",
    "event_rows",
    "fill_paths",
    "generalised_poisson_estimator",
    "layered_bridge",
    "poisson_estimator",
    "simulate_events",
    "transition_density",
]
