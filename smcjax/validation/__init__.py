"""Checks of a model's laws: their arguments, densities and samplers, and the data they take."""
