"""Estimating parameters."""
