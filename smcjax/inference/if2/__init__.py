"""Iterated filtering (IF2)."""
