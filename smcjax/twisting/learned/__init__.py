"""Twists that are learned by regression on pilot runs (Olsen, 2022)."""
