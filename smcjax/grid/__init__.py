"""Quadrature for scalar states."""
