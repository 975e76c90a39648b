"""The pieces from which to build a particle method of your own. See docs/architecture.md."""

from smcjax.laws.sampling import draw
from smcjax.particle.bootstrap import StateProposal
from smcjax.particle.loop import FeynmanKac, Move
from smcjax.particle.method import ParticleMethod, Plan

__all__ = ["FeynmanKac", "Move", "ParticleMethod", "Plan", "StateProposal", "draw"]
