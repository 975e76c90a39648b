"""Filtering a stream, and prediction."""
