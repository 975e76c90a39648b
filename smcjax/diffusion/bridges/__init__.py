"""Brownian bridges: layers, Poisson estimators and the exact algorithm."""
