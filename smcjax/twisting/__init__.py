"""Twisted particle filters."""
