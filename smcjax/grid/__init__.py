"""Quadrature for scalar states, and the exact filter for finitely many."""
