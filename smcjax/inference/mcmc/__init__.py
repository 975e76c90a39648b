"""Pseudo-marginal MCMC."""
