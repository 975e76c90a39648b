"""Importance sampling with guaranteed moments (Pitt, Tran, Scharth and Kohn)."""
